"""The problem of `jcs TRAIN TEST`."""

import argparse
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jcs._src.cli import files
from jcs._src.generate import sparse_multilabel
from jcs._src.io.errors import file_error
from jcs._src.io.read import read
from jcs._src.tagging.features import Features, as_input
from jcs._src.tagging.measures import held_out


@dataclass(frozen=True)
class Task:
    source: str
    features: int
    X_train: Any
    Y_train: Any
    X_test: Any
    Y_test: Any
    train_weights: np.ndarray | None = None
    test_weights: np.ndarray | None = None


def generated_task(seed: int) -> Task:
    X, Y = map(np.asarray, sparse_multilabel(jax.random.key(seed), 6000, 256, 512, 5))
    return Task("Generated data (no files given)", 256, X[:5000], Y[:5000], X[5000:], Y[5000:])


def read_task(args: argparse.Namespace) -> Task:
    """With no test file, some rows of the other are held out."""
    if args.test_labels and args.test is None:
        raise ValueError("--test-labels is for TEST. Give that file too.")
    train = files.read_training(args)
    given = [(args.train, train)]
    if args.test is not None:
        test = read(args.test, labels=args.test_labels, like=train, **files.reading(args))
        given.append((args.test, files.with_classes_like(test, train)))
    for path, data in given:
        files.require_labels(path, data, "--labels" if data is train else "--test-labels")
    classes = files.classes_of(*(data for _, data in given))
    parts = []
    for path, data in given:
        X, Y = files.checked_features(path, data), files.checked_labels(path, data, classes)
        parts.append([X, Y, files.checked_weights(path, data)])
    if args.test is None:
        if not (is_held := held_out(parts[0][2], args.seed)).any():
            raise file_error(args.train, "it has too few rows to hold some out. Give TEST too.")
        parts = [[M[rows] for M in parts[0]] for rows in (~is_held, is_held)]
    (X, Y, weights), (X_test, Y_test, test_weights) = parts
    if train.is_text:  # whose test rows may have further tags
        Y = scipy.sparse.csr_array((Y.data, Y.indices, Y.indptr), (Y.shape[0], Y_test.shape[1]))
    raw, X = Features.of(as_input(X), None, 0)
    features = raw.weighted_as("raw" if args.raw else "unit", X)
    weights = None if train.sample_weight is None else weights
    rows = features.weigh(X), Y, features(X_test), Y_test
    return Task(args.train, raw.width, *rows, weights, test_weights)
