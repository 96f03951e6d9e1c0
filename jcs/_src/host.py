"""Checks and helpers that need no JAX, so that the command can rank without importing it."""

import operator
from typing import Any

import numpy as np
import scipy.sparse


def static_int(value: Any, name: str, *, minimum: int = 1) -> int:
    """A size that must be known when tracing."""
    if any(kind.__name__ == "Tracer" for kind in type(value).__mro__):
        raise TypeError(f"{name} is traced, but it sets a shape. Pass it as a Python int.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be one integer, but is {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {number}.")
    return number


def require_width(X: Any, features: int) -> None:
    if len(X.shape) != 2 or X.shape[1] != features:
        raise ValueError(
            f"X has shape {X.shape}, but the model takes shape (rows, {features}). "
            "Pass one sample a row, with the features that it was fitted on."
        )


def few_columns(X: Any) -> np.ndarray | None:
    """The columns that a SciPy matrix uses, if they are some but at most half."""
    if not (scipy.sparse.issparse(X) and X.ndim == 2):
        return None
    indices = np.sort(X.tocsr().indices)
    used = indices[np.diff(indices, prepend=-1) > 0].astype(np.int32)
    return used if 0 < 2 * len(used) <= X.shape[1] else None


def take_columns(X: Any, columns: np.ndarray) -> Any:
    """`X[:, columns]` for sorted columns, in memory that does not grow with the width of X.

    A NaN in any other column stays in a sparse row.
    """
    if isinstance(X, np.ndarray):
        return X[:, columns]
    X = X.tocsr()
    places = np.minimum(np.searchsorted(columns, X.indices), len(columns) - 1)
    is_kept = (columns[places] == X.indices) | ~np.isfinite(X.data)
    starts, shape = np.append(0, np.cumsum(is_kept))[X.indptr], (X.shape[0], len(columns))
    return scipy.sparse.csr_array((X.data[is_kept], places[is_kept], starts), shape)
