"""`jcs fit`, `jcs predict` and `jcs evaluate`."""

import argparse
import dataclasses
import functools
import json
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jcs._src.cli.features import require_counts
from jcs._src.cli.methods import status_notes
from jcs._src.cli.printing import as_cell
from jcs._src.cli.tagger import Tagger
from jcs._src.cli.task import (
    checked_features,
    checked_labels,
    checked_weights,
    classes_of,
    names_of_labels,
    read_training,
)
from jcs._src.cli.training import Settings, Trainer
from jcs._src.io.atomic import require_writable
from jcs._src.io.dataset import Dataset
from jcs._src.io.errors import file_error
from jcs._src.io.text import MAX_TEXT, read_lines
from jcs._src.metrics import ranked as metrics


def fit(args: argparse.Namespace) -> None:
    start = time.perf_counter()

    def tell(text: str) -> None:
        if not args.quiet:
            print(f"{time.perf_counter() - start:4.0f} s  {text}", file=sys.stderr, flush=True)

    if args.out:
        require_writable(args.out)
        named = args.train, args.label_names, args.labels
        inputs = [path for path in named if isinstance(path, str) and os.path.exists(path)]
        if os.path.exists(args.out) and any(os.path.samefile(path, args.out) for path in inputs):
            raise file_error(args.out, "--out would replace an input. Choose another name.")
    data = read_training(args)
    X, Y = checked_features(args.train, data), checked_labels(args.train, data, classes_of(data))
    if args.features == "tfidf":
        require_counts(args.train, X)
    names = _names(args, Y.shape[1]) if args.label_names else names_of_labels(data)
    trainer = Trainer(X, Y, checked_weights(args.train, data), args.seed, tell)
    if not (args.out or trainer.is_held.any()):
        raise file_error(args.train, "it has too few rows for an estimate. Pass --out to fit it.")
    given = Settings(**{f.name: getattr(args, f.name) for f in dataclasses.fields(Settings)})
    settings = trainer.choose(given)
    is_settled = args.out and not trainer.estimates
    report: dict[str, Any] = {
        "data": dict(source=args.train, rows=X.shape[0], features=X.shape[1], labels=Y.shape[1]),
        "settings": dataclasses.asdict(settings),
        "held_out_rows": 0 if is_settled else int(trainer.is_held.sum()),
        "precision": None if is_settled else trainer.estimate(settings),
        "model_bytes": None,
        "notes": [],
    }
    if args.out:
        tell(f"fitting {settings.m} regressors on all {X.shape[0]} rows")
        tagger = tagger_of(trainer, settings, data, names, args.ignore)
        tagger.save(args.out)
        report["model_bytes"] = os.path.getsize(args.out)
        report["notes"] = status_notes(tagger.model, "fits")
        report["settings"]["bits"] = bits = tagger.settings["bits"]
        if bits != settings.bits:
            report["notes"].append(f"The weights cancel, so {settings.bits} bits were too few.")
    print(json.dumps(report, indent=2) if args.json else _summary(report, args.out))


def tagger_of(
    trainer: Trainer, settings: Settings, data: Dataset, names: Any, ignore: Sequence[str] = ()
) -> Tagger:
    model = trainer.fit(settings)
    bits = getattr(model.regressor, "bits", 32)
    return Tagger(
        model,
        dataclasses.asdict(settings) | {"bits": bits, "ignore": list(ignore)},
        dataclasses.replace(data.rows(0, 0), feature_names=None, label_names=None),
        names,
        classes_of(data),
        trainer.idf if settings.features == "tfidf" else None,
        np.asarray(metrics.label_propensities(trainer.Y)),
    )


def predict(args: argparse.Namespace) -> None:
    tagger = Tagger.load(args.model)
    X = tagger.read(args.file, args, with_labels=False).X
    for ranking, notes in tagger.rank(X, min(args.k, tagger.labels)):
        for places, values in zip(*(np.asarray(part).tolist() for part in ranking), strict=True):
            labels = [label for label in places if label < tagger.labels]
            names, scores = [*map(tagger.name, labels)], [float(f"{x:.6g}") for x in values]
            row = {"labels": labels, "names": names, "scores": scores[: len(labels)]}
            print(json.dumps(row) if args.json else "\t".join(map(as_cell, names)))
        for note in notes:
            print(f"jcs: {note}", file=sys.stderr)


def evaluate(args: argparse.Namespace) -> None:
    tagger = Tagger.load(args.model)
    data = tagger.read(args.test, args, with_labels=True)
    ranks, weights = sorted({1, min(3, args.k), args.k}), checked_weights(args.test, data)
    blocks, notes = zip(*tagger.rank(data.X, min(args.k, tagger.labels)), strict=True)
    ranking = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    notes = [note for block in notes for note in block]
    if unseen := data.Y.shape[1] - tagger.labels:
        notes.append(f"The model lacks {unseen} of this file's labels, which count as missed.")
    chances = np.pad(tagger.propensities, (0, unseen), "minimum")
    rare = functools.partial(
        metrics.propensity_precision_at_k, propensities=chances, normalize=False
    )
    ideal = data.Y @ scipy.sparse.diags_array(1 / chances)

    def mean(measure: Any, k: int, scores: Any = ranking) -> float:
        return float(np.average(measure(data.Y, scores, k, max_k=args.k), weights=weights))

    found = {
        "precision": {k: mean(metrics.precision_at_k, k) for k in ranks},
        "recall": {k: mean(metrics.recall_at_k, k) for k in ranks},
        "ndcg": {k: mean(metrics.ndcg_at_k, k) for k in ranks},
        "propensity_precision": {k: mean(rare, k) / (mean(rare, k, ideal) or 1) for k in ranks},
    }
    if args.json:
        print(json.dumps({"rows": data.X.shape[0], **found, "notes": notes}, indent=2))
        return
    print(
        f"{args.test}: {data.X.shape[0]} rows\n\n{'':21}" + "".join(f"{f'@{k}':>7}" for k in ranks)
    )
    for name, values in found.items():
        print(f"{name.replace('_', ' '):21}" + "".join(f"{x:7.3f}" for x in values.values()))
    print(*(f"\n{note}" for note in notes), sep="", end="\n" * bool(notes))


def _names(args: argparse.Namespace, labels: int) -> list[str]:
    path = args.label_names
    chunks = read_lines(path, MAX_TEXT, args.encoding)
    names = [text.strip(" \t") for lines in chunks for text in lines.texts]
    while len(names) > labels and not names[-1]:
        names.pop()
    if len(names) != labels:
        raise file_error(path, f"it has {len(names)} lines, but there are {labels} labels to name.")
    return names


def _summary(report: dict[str, Any], out: str | None) -> str:
    lines = [
        "{source}: {rows} rows, {features} features, {labels} labels".format(**report["data"]),
        "Settings: " + " ".join(f"--{name} {value}" for name, value in report["settings"].items()),
    ]
    if report["precision"]:
        figures = ", ".join(f"P@{k} {x:.3f}" for k, x in report["precision"].items())
        lines.append(f"On {report['held_out_rows']} held-out rows: {figures}")
    saved = out and f"Saved {out}, {report['model_bytes'] / 1e6:.2f} MB"
    return "\n".join([*lines, *report["notes"], saved or "To keep a model, pass --out."])
