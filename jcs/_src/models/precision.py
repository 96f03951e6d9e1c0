"""A warning for 64-bit data that loses its meaning on the way to float32."""

from typing import Any

import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from jcs._src.checks import common_dtype, warn

SAMPLE_ROWS = 64
MAX_ROUNDING = 2**-10  # as a share of a column's range


def warn_if_rounded(M: Any, name: str, *beside: DTypeLike) -> None:
    """Warns of a column, such as timestamps, whose range is small beside its distance from zero."""
    is_on_host = isinstance(M, np.ndarray) or scipy.sparse.issparse(M)
    if not (is_on_host and M.dtype.kind in "fiu" and M.ndim in (1, 2) and all(M.shape)):
        return
    if np.can_cast(M.dtype, common_dtype(M.dtype, *beside)):
        return
    M = M.reshape(M.shape[0], -1)
    if isinstance(M, np.ndarray):
        suspects = np.flatnonzero(_is_narrow(M[:: -(-len(M) // SAMPLE_ROWS)]))
        columns = M[:, suspects]
    else:  # A column with a zero in it reaches the origin.
        M = M.tocsr()
        suspects = np.flatnonzero(np.bincount(M.indices, minlength=M.shape[1]) >= M.shape[0])
        columns = M[:, suspects].toarray() if len(suspects) else np.zeros((1, 0))
    if len(spoilt := suspects[_is_spoilt(columns.astype(float))]):
        warn(
            f"Column {spoilt[0]} of {name} varies by too little for float32 to hold at its size, "
            "so the fit sees other data. Subtract an offset from it, or enable x64 first: "
            "jax.config.update('jax_enable_x64', True)."
        )


def _is_narrow(sample: np.ndarray) -> np.ndarray:
    """Whether rounding could matter. Unlike `_is_spoilt`, a few rows can rule that out."""
    low, high = sample.min(0).astype(float), sample.max(0).astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        return MAX_ROUNDING * (high - low) < np.finfo(np.float32).eps * np.abs(high)


def _is_spoilt(columns: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        spread, error = np.ptp(columns, axis=0), np.abs(columns.astype(np.float32) - columns).max(0)
    # A constant that differs only by its own rounding has no meaning to lose.
    varies = spread > 16 * np.finfo(float).eps * np.abs(columns[0])
    return varies & (error > MAX_ROUNDING * spread)
