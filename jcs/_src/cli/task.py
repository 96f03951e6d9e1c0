"""The multi-label problem that the command works on."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jcs._src.generate import sparse_multilabel
from jcs._src.io.errors import file_error
from jcs._src.io.read import read


@dataclass(frozen=True)
class Task:
    source: str
    X_train: Any
    Y_train: Any
    X_test: Any
    Y_test: Any


def generated_task(seed: int) -> Task:
    X, Y = map(np.asarray, sparse_multilabel(jax.random.key(seed), 6000, 256, 512, 5))
    return Task("Generated data (no files given)", X[:5000], Y[:5000], X[5000:], Y[5000:])


def read_task(train_path: str, test_path: str, labels: int | str | None, normalize: bool) -> Task:
    train = read(train_path, labels=labels)
    test = read(test_path, like=train)
    # A single-label file gives one label for each class.
    classes = np.union1d(train.Y, test.Y) if train.Y.ndim == 1 else None
    parts = []
    for path, data in ((train_path, train), (test_path, test)):
        if classes is not None and (data.Y % 1).any():
            raise file_error(path, "the targets are not whole numbers. Use jcs.fit_ridge on them.")
        X, Y = data.X, data.Y if classes is None else _one_hot(data.Y, classes)
        if 0 in X.shape + Y.shape:
            shape = f"{X.shape[0]} rows, {X.shape[1]} features and {Y.shape[1]} labels"
            raise file_error(path, f"it has {shape}, but needs some of each.")
        if not np.isfinite(_entries(X)).all():
            raise file_error(path, "some features are missing or infinite. Fill them in first.")
        if not np.isin(_entries(Y), (0, 1)).all():
            raise file_error(path, "some labels are missing, or are neither 0 nor 1.")
        parts += [_unit_rows(X) if normalize else X, Y]
    return Task(train_path, *parts)


def _entries(matrix: Any) -> np.ndarray:
    return matrix.data if scipy.sparse.issparse(matrix) else matrix


def _one_hot(y: np.ndarray, classes: np.ndarray) -> Any:
    where = np.arange(len(y)), np.searchsorted(classes, y)
    return scipy.sparse.csr_array((np.ones(len(y)), where), shape=(len(y), len(classes)))


def _unit_rows(X: Any) -> Any:
    norms = np.sqrt((X * X).sum(axis=1))
    return scipy.sparse.diags_array(1 / np.where(norms > 0, norms, 1)) @ X
