"""`jcs predict` and `jcs evaluate`."""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jcs._src.cli import files
from jcs._src.cli.printing import as_cell, status_notes
from jcs._src.io import fasttext
from jcs._src.io.errors import file_error
from jcs._src.io.saving.archive import load
from jcs._src.io.text import read_lines
from jcs._src.tagging import measures
from jcs._src.tagging.tagger import BLOCK_ROWS, Tagger

BLOCK_PLACES = 2**22  # that are printed at a time


def predict(args: argparse.Namespace) -> None:
    tagger = _loaded(args.model)
    names = files.names_as_text(tagger)
    for rows in map(tagger.features, _blocks(tagger, args)):
        if args.sets or args.threshold is not None:
            found = tagger._sets(rows, args.threshold)
        else:
            found = tagger._ranked(rows, min(args.k or 5, len(names)))
        for places, values in zip(*(part[:, : args.k].tolist() for part in found[:2]), strict=True):
            labels = [label for label in places if label < len(names)]
            if args.json:
                scores = [float(f"{x:.6g}") for x in values[: len(labels)]]
                row = {"labels": labels, "names": [names[i] for i in labels], "scores": scores}
                print(json.dumps(row))
            else:
                print("\t".join(as_cell(names[i]) for i in labels))
        for note in status_notes(found.status, "decoded rows"):
            print(f"jcs: {note}", file=sys.stderr)
        sys.stdout.flush()


def evaluate(args: argparse.Namespace) -> None:
    tagger, k = _loaded(args.model), args.k or 5
    data = files.read_for(tagger, args.test, args, with_labels=True)
    weights, labels = files.checked_weights(args.test, data), len(tagger.label_names)
    rows, ranks = tagger.features(data.X), sorted({1, min(3, k), k})
    ranked = tagger._ranked(rows, min(k, labels))
    seen = measures.outcomes(ranked, data.Y, weights)
    notes = status_notes(ranked.status, "decoded rows")
    if unseen := data.Y.shape[1] - labels:
        notes.append(f"The model lacks {unseen} of this file's labels, which count as missed.")
    chances = np.pad(tagger.propensities, (0, unseen), "minimum")
    found = {
        "precision": {k: measures.precision(seen, k) for k in ranks},
        "recall": {k: measures.recall(seen, k) for k in ranks},
        "ndcg": {k: measures.ndcg(seen, k) for k in ranks},
        "propensity_precision": {
            k: measures.propensity_precision(ranked, data.Y, seen, chances, k) for k in ranks
        },
    }
    f1 = measures.micro_f1(measures.outcomes(tagger._sets(rows, None), data.Y, weights))
    if args.json:
        print(json.dumps({"rows": len(weights), **found, "micro_f1": f1, "notes": notes}, indent=2))
        return
    print(f"{args.test}: {len(weights)} rows\n\n{'':21}" + "".join(f"{f'@{k}':>7}" for k in ranks))
    for name, values in found.items():
        print(f"{name.replace('_', ' '):21}" + "".join(f"{x:7.3f}" for x in values.values()))
    print(f"\nMicro-F1 of the sets: {f1:.3f}", *notes, sep="\n")


def _loaded(path: str) -> Tagger:
    if not isinstance(tagger := load(path), Tagger):
        raise file_error(path, "it is not a model from jcs fit. Open it with jcs.load.")
    return tagger


def _blocks(tagger: Tagger, args: argparse.Namespace) -> Iterator[Any]:
    """Text is taken as it comes, and every line of it is a row."""
    size = min(BLOCK_ROWS, BLOCK_PLACES // min(args.k or 5, len(tagger.label_names)))
    if tagger.features.prefix is None:
        parts = [files.read_for(tagger, args.file, args, with_labels=False).X]
    else:
        chunks = read_lines(args.file, math.inf, args.encoding, prompt=True)
        parts = (np.array(fasttext.texts(lines.texts), object) for lines in chunks)
    return (X[start : start + size] for X in parts for start in range(0, X.shape[0], size))
