"""`jcs fit`."""

import argparse
import dataclasses
import json
import os
import sys
import time
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jcs._src.cli import files
from jcs._src.cli.printing import status_notes
from jcs._src.io.atomic import require_writable
from jcs._src.io.errors import file_error
from jcs._src.io.saving.archive import save
from jcs._src.io.text import MAX_TEXT, STANDARD_INPUT, read_lines
from jcs._src.tagging.fit import fit_tagger
from jcs._src.tagging.measures import held_out
from jcs._src.tagging.settings import NAMES


def fit(args: argparse.Namespace) -> None:
    start = time.perf_counter()

    def tell(text: str) -> None:
        if not args.quiet:
            print(f"{time.perf_counter() - start:5.1f} s  {text}", file=sys.stderr, flush=True)

    if args.out:
        require_writable(args.out)
        named = args.train, args.label_names, args.labels
        inputs: list[Any] = [
            path for path in named if isinstance(path, str) and os.path.exists(path)
        ]
        inputs += [0] * (args.train is STANDARD_INPUT)  # which may be a file too
        if os.path.exists(args.out) and any(os.path.samefile(path, args.out) for path in inputs):
            raise file_error(args.out, "--out would replace an input. Choose another name.")
    data = files.read_training(args)
    X, classes = files.checked_features(args.train, data), files.classes_of(data)
    Y, weights = (
        files.checked_labels(args.train, data, classes),
        files.checked_weights(args.train, data),
    )
    if args.features == "tfidf" and not data.is_text:
        files.require_counts(args.train, X)
    if args.label_names and data.is_text:
        raise file_error(args.train, "it names its own labels. Leave out --label-names.")
    names = _names(args, Y.shape[1]) if args.label_names else files.names_of_labels(data)
    if not (args.out or held_out(weights, 0).any()):
        raise file_error(args.train, "it has too few rows for an estimate. Pass --out to fit it.")
    tagger = fit_tagger(
        jax.random.key(args.seed),
        X,
        scipy.sparse.csr_array(Y),
        sample_weight=weights,
        label_names=names or (None if classes is None else [*map(int, classes)]),
        feature_names=data.feature_names,
        progress=tell,
        **{name: getattr(args, name) for name in NAMES},
    )
    if args.out:
        layout = dataclasses.replace(data.rows(0, 0), feature_names=None, label_names=None)
        source = {"classes": classes, "layout": layout, "ignore": tuple(args.ignore)}
        save(args.out, tagger if data.is_text else dataclasses.replace(tagger, **source))
    notes, bits = status_notes(np.asarray(tagger.status), "fits"), tagger.settings["bits"]
    if bits > (asked := max(args.bits or 0, 8)):
        notes.append(f"The weights cancel, so {args.bits or asked} bits were too few.")
    sizes = {"rows": X.shape[0], "features": tagger.features.width, "labels": Y.shape[1]}
    report = {
        "data": {"source": args.train, **sizes},
        "settings": tagger.settings | {"seed": args.seed},
        "held_out_rows": tagger.held_out["rows"],
        "precision": tagger.held_out["precision"],
        "model_bytes": args.out and os.path.getsize(args.out),
        "notes": notes,
    }
    print(json.dumps(report, indent=2) if args.json else _summary(report, args.out))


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
    flags = (f"--{name} {x}" for name, x in report["settings"].items() if x is not None)
    lines = [
        "{source}: {rows} rows, {features} features, {labels} labels".format(**report["data"]),
        "Settings: " + " ".join(flags),
    ]
    if report["precision"]:
        figures = ", ".join(f"P@{k} {x:.3f}" for k, x in report["precision"].items())
        lines.append(f"On {report['held_out_rows']} held-out rows: {figures}")
    saved = out and f"Saved {out}, {report['model_bytes'] / 1e6:.2f} MB"
    return "\n".join([*lines, *report["notes"], saved or "To keep a model, pass --out."])
