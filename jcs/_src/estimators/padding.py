"""Padding data to one of a few shapes, so that the folds of a search share a compiled program."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

from jcs._src.linalg import next_power_of_two
from jcs._src.models.linear import LinearModel
from jcs._src.models.narrowing import Narrowed
from jcs._src.sparse import SparseMatrix

T = TypeVar("T")


def padded(X: Any, y: Any, weights: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    """The same problem with more rows, of weight zero, and if X is sparse more empty columns.

    A vectoriser finds other words in each fold, whereas a dense X keeps its width.
    """
    X, y = _taller(X), _taller(y)
    if scipy.sparse.issparse(X):
        shape = X.shape[0], _rounded_up(X.shape[1])
        X = scipy.sparse.csr_array((X.data, X.indices, X.indptr), shape, copy=True)
    return X, y, np.pad(weights, (0, X.shape[0] - len(weights)))


def narrowed(model: Any, features: int) -> Any:
    """A linear or kernel model of `padded` data, without the empty columns."""
    if isinstance(model, Narrowed):
        return dataclasses.replace(model, width=features)
    if isinstance(model, LinearModel):
        weights = np.asarray(model.weights)[:features]  # on the host, which compiles nothing
        moments = jax.tree.map(lambda x: np.asarray(x)[:, :features], model.feature_moments)
        weights, moments = jax.device_put((weights, moments))
        return dataclasses.replace(model, weights=weights, feature_moments=moments)
    if isinstance(points := model.points, SparseMatrix):
        points = dataclasses.replace(points, shape=(points.shape[0], features))
    return dataclasses.replace(model, points=points)


def on_padded_rows(fn: Callable[[Any], T], X: Any) -> T:
    """`fn(X)` in NumPy arrays, for a function that treats each row alone."""
    result = jax.tree.map(lambda x: np.array(x)[: X.shape[0]], fn(_taller(X)))
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(result)):
        raise ValueError("X is so large that the result overflowed. Rescale it.")
    return result


def _taller(X: Any) -> Any:
    """Repeats the last row, since a row of zeros could add a class or widen a column's range."""
    rows, size = X.shape[0], _rounded_up(X.shape[0])
    return X if rows == size else X[np.minimum(np.arange(size), rows - 1)]


def _rounded_up(size: int) -> int:
    """Adds under 128, or under an eighth. It never passes a power of two, as the limits are."""
    return size + -size % max(128, next_power_of_two(size) // 16)
