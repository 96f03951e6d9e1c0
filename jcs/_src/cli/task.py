"""The multi-label problem that the command works on."""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jcs._src.cli.features import entries, unit_rows
from jcs._src.generate import sparse_multilabel
from jcs._src.io.dataset import Dataset
from jcs._src.io.errors import file_error
from jcs._src.io.read import read

MAX_HELD_OUT = 2500


@dataclass(frozen=True)
class Task:
    source: str
    X_train: Any
    Y_train: Any
    X_test: Any
    Y_test: Any
    train_weights: np.ndarray | None = None
    test_weights: np.ndarray | None = None


def generated_task(seed: int) -> Task:
    X, Y = map(np.asarray, sparse_multilabel(jax.random.key(seed), 6000, 256, 512, 5))
    return Task("Generated data (no files given)", X[:5000], Y[:5000], X[5000:], Y[5000:])


def read_training(args: argparse.Namespace) -> Dataset:
    """A column that `--labels` names holds one class a row, even if it is numeric or binary."""
    data = read(args.train, labels=args.labels, **_reading(args))
    return replace(data, Y=data.y) if [*(data.label_coding or ())] == [args.labels] else data


def _reading(args: argparse.Namespace) -> dict[str, Any]:
    return {"ignore": args.ignore, "weighted": args.weighted, "encoding": args.encoding}


def with_classes_like(data: Dataset, train: Dataset) -> Dataset:
    """With one class a row, if it is an ARFF file and the training set was read so."""
    is_classes = train.Y.ndim == 1 and train.label_coding and data.label_coding
    return replace(data, Y=data.y) if is_classes else data


def names_of_labels(data: Dataset) -> list[str] | None:
    if data.Y.ndim == 2 or not data.label_coding:
        return data.label_names
    (values,) = data.label_coding.values()
    return [values[code] for code in np.unique(data.Y)] if values else None


def read_task(args: argparse.Namespace) -> Task:
    """With no test file, some rows of the other are held out."""
    train_path, test_path, seed = args.train, args.test, args.seed
    if args.test_labels and test_path is None:
        raise ValueError("--test-labels is for TEST. Give that file too.")
    train = read_training(args)
    files = [(train_path, train)]
    if test_path is not None:
        test = read(test_path, labels=args.test_labels, like=train, **_reading(args))
        files.append((test_path, with_classes_like(test, train)))
    for path, data in files:
        require_labels(path, data, "--labels" if data is train else "--test-labels")
    classes = classes_of(*(data for _, data in files))
    parts = []
    for path, data in files:
        X = checked_features(path, data)
        Y, weights = checked_labels(path, data, classes), checked_weights(path, data)
        parts.append([X if args.raw else unit_rows(X), Y, weights])
    if test_path is None:
        if not (is_held := held_out(parts[0][2], seed)).any():
            raise file_error(train_path, "it has too few rows to hold some out. Give TEST too.")
        parts = [[M[rows] for M in parts[0]] for rows in (~is_held, is_held)]
    (X, Y, weights), (X_test, Y_test, test_weights) = parts
    weights = None if train.sample_weight is None else weights
    return Task(train_path, X, Y, X_test, Y_test, weights, test_weights)


def classes_of(*parts: Dataset) -> np.ndarray | None:
    """The sorted classes of single-label files."""
    return np.unique(np.hstack([part.Y for part in parts])) if parts[0].Y.ndim == 1 else None


def held_out(weights: np.ndarray, seed: int) -> np.ndarray:
    """Marks a random fifth of the rows that have weight, but no more than an estimate needs."""
    is_held, rows = weights > 0, np.count_nonzero(weights)
    is_held[weights > 0] = np.random.default_rng(seed).permutation(rows) < min(
        rows // 5, MAX_HELD_OUT
    )
    return is_held


def checked_features(path: str, data: Dataset) -> Any:
    if 0 in data.X.shape:
        shape = "{} rows and {} features".format(*data.X.shape)
        raise file_error(path, f"it has {shape}, but needs some of each.")
    if not np.isfinite(entries(data.X)).all():
        raise file_error(path, "some features are missing or infinite. Fill them in first.")
    return data.X


def require_labels(path: str, data: Dataset, flag: str = "--labels") -> None:
    if data.Y.shape[1:] == (0,):
        remedy = f"Say where they are with {flag}, or if rows start with label:weight, --weighted."
        raise file_error(path, f"it has 0 labels, but needs some. {remedy}")


def checked_labels(path: str, data: Dataset, classes: np.ndarray | None) -> Any:
    """A matrix of 0 and 1. A single-label file gives one label for each of the sorted `classes`."""
    require_labels(path, data)
    if classes is not None:
        if np.isnan(data.Y).any():
            raise file_error(path, "some labels are missing. Remove those rows.")
        if (data.Y % 1).any():
            raise file_error(path, "the targets are not whole numbers. Use jcs.fit_ridge on them.")
        return one_hot(np.searchsorted(classes, data.Y), len(classes))
    if not np.isin(entries(data.Y), (0, 1)).all():
        raise file_error(path, "some labels are missing, or are neither 0 nor 1.")
    return data.Y


def checked_weights(path: str, data: Dataset) -> np.ndarray:
    weights = np.ones(data.X.shape[0]) if data.sample_weight is None else data.sample_weight
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise file_error(path, "some row weights are negative, missing or infinite.")
    if not weights.any():
        raise file_error(path, "every row has a weight of zero.")
    return weights


def one_hot(columns: np.ndarray, width: int) -> Any:
    where = np.arange(len(columns)), columns
    return scipy.sparse.csr_array((np.ones(len(columns)), where), shape=(len(columns), width))
