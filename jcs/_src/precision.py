"""64-bit data on the host that would lose its meaning in float32, as timestamps do.

Where an answer does not depend on the origin, the origin moves to the data before it is rounded.
Anywhere else such data is refused. Ordinary data is read once at most.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from jcs._src.checks import ENABLE_X64, common_dtype

Origin = tuple[tuple[int, float], ...] | None
"""Some columns, each with the value that is taken off it."""

MAX_ROUNDING = 2**-10  # as a share of a column's spread, or of a kernel's length
MAX_BLUR = 2**-3  # as a share of the distance between two rows, which chance can make short
MAX_DRIFT = 2**-6  # as a share of the scale of a fitted function, in its inputs or its values
NOISE = 64 * np.finfo(float).eps  # values that agree to this share differ only by their rounding
RUNS, RUN = 8, 8  # a sample is so many runs of so many rows


def is_on_host(M: Any) -> bool:
    return isinstance(M, np.ndarray) or scipy.sparse.issparse(M)


def is_rounded(M: Any, *beside: DTypeLike) -> bool:
    """Whether M is on the host, and has more digits than it will keep beside these dtypes."""
    if not (is_on_host(M) and M.dtype.kind in "fciu" and M.ndim and all(M.shape)):
        return False
    return not np.can_cast(M.dtype, common_dtype(M.dtype, *beside))


def require_held(M: Any, name: str, *beside: DTypeLike, share: float = MAX_ROUNDING) -> None:
    """Refuses a vector, or a matrix with a column, whose variation float32 would round away.

    M is a result of `as_array`, or sparse. Anything that is not `is_rounded` passes.
    """
    if not is_rounded(M, *beside):
        return
    if origin := origin_of_columns(M, *beside, share=share):
        subject = name if M.ndim == 1 else f"Column {origin[0][0]} of {name}"
        raise ValueError(
            f"{subject} varies by too little for float32 to hold at its size. "
            f"Subtract an offset from it, or {ENABLE_X64}"
        )
    values, least = M if isinstance(M, np.ndarray) else M.tocsr().data, np.finfo(np.float32).tiny
    if np.all(np.abs(values[:RUN]) < least) and 0 < np.abs(values).max(initial=0) < least:
        raise ValueError(f"{name} is too small for float32 to hold. Scale it up, or {ENABLE_X64}")


def origin_of_columns(M: Any, *beside: DTypeLike, share: float = MAX_ROUNDING) -> Origin:
    """A value from within each column that rounding would move by this share of its spread."""
    if not is_rounded(M, *beside):
        return None
    M = _as_matrix(M)
    with np.errstate(invalid="ignore", over="ignore"):
        suspects, sample = _sample(M, full_columns=True)
        spread = np.abs(sample - sample[0]).max(0)
        suspects = suspects[MAX_ROUNDING * spread < np.finfo(np.float32).eps * np.abs(sample[0])]
        columns = _columns(M, suspects)
        spread, errors = np.abs(columns - columns[0]).max(0), np.abs(_rounding(columns))
        varies = spread > (M.dtype.kind in "fc") * NOISE * np.abs(columns[0])
        share = share if len(columns) > 2 else MAX_BLUR
        spoilt = np.flatnonzero(
            varies & (errors.max(0) > share * spread) & (errors.max(0) < np.inf)
        )
    return _origin(suspects[spoilt], columns[:, spoilt])


def origin_of_points(M: Any, length: float | None, *beside: DTypeLike) -> Origin:
    """An origin at which float32 resolves `length`, or if that is None, the rows from each other.

    A length of zero asks for all the precision that a change of origin can give.
    """
    if not is_rounded(M, *beside):
        return None
    M = _as_matrix(M)
    with np.errstate(invalid="ignore", over="ignore"):
        places, sample = _sample(M)
        centre = np.sort(sample, 0)[len(sample) // 2]
        is_typical = np.abs(sample - centre) < np.abs(centre) / 4
        is_far = is_typical.mean(0) > 3 / 4
        if is_far.any() and length != 0:
            needed = max(length or 0, np.nan_to_num(np.median(_spacings(sample)), posinf=0))
            is_far &= np.finfo(np.float32).eps / 2 * np.abs(centre) > MAX_ROUNDING * needed
        # Values near zero would lose what the others gain, unless they are one mark for "unknown".
        columns = _columns(M, places[is_far])
        is_near = np.abs(columns) < np.abs(centre[is_far]) / 64
        low = columns.min(0, where=is_near, initial=np.inf)
        is_far[is_far] = ~(low < columns.max(0, where=is_near, initial=-np.inf))
    return _origin(places[is_far], np.where(is_typical, sample, centre)[:, is_far])


def lenient(origin: Origin, M: Any, length: float | None) -> Origin:
    """`origin`, in values that let float32 queries pass, if those still resolve the points M."""
    if origin is None:
        return None
    places, values = map(np.array, zip(*origin, strict=True))
    M = _as_matrix(M)
    with np.errstate(invalid="ignore", over="ignore"):
        sample = _sample(M, np.argsort(_columns(M, places[:1])[:, 0]))[1]
        if length:
            allowed = MAX_DRIFT * min(length, np.linalg.norm(np.ptp(sample, 0)) or length)
        else:
            allowed = MAX_BLUR * np.median(_spacings(sample))
        if not np.linalg.norm(_rounding(values)) <= allowed:
            return origin
    return tuple(zip(places.tolist(), values.astype(np.float32).tolist(), strict=True))


def require_resolved(M: Any, name: str, length: float | None, *beside: DTypeLike) -> None:
    """Refuses points that float32 would move by much, beside their neighbours and any `length`."""
    if not is_rounded(M, *beside):
        return
    M = _as_matrix(M)

    def is_blurred(rows: np.ndarray | None) -> bool:
        sample = _sample(M, rows)[1]
        distances, moves = _distances(sample), _rounding(sample)
        errors, spacings = (
            np.linalg.norm(moves - moves[distances.argmin(1)], axis=1),
            distances.min(1),
        )
        allowed = MAX_ROUNDING * np.maximum(length, spacings) if length else MAX_BLUR * spacings
        return ((allowed < errors) & (errors < np.inf)).sum() >= min(3, M.shape[0])

    with np.errstate(invalid="ignore", over="ignore"):
        is_lost = is_blurred(None) or (len(far := _outlying_rows(M)) > 0 and is_blurred(far))
    if is_lost:
        raise ValueError(
            f"The rows of {name} lie too close together for float32 to hold at their size, from "
            f"any one origin. Treat each cluster apart, or {ENABLE_X64}"
        )


def shifted(M: Any, origin: Origin, name: str) -> Any:
    """A matrix less `origin`. On the host that is done before any digit is lost."""
    if origin is None:
        return M
    places, values = map(np.array, zip(*origin, strict=True))
    is_whole = is_on_host(M) and M.dtype.kind in "biu"
    is_narrow = M.dtype.itemsize < 8 and not is_whole
    is_lost = _rounding(values) != 0
    if is_narrow and is_lost.any():
        raise ValueError(
            f"{name} is {M.dtype}, which cannot hold values of column {places[is_lost][0]} such as "
            f"{values[is_lost][0]}. Pass a float64 NumPy array, outside jit, or {ENABLE_X64}"
        )
    if isinstance(M, np.ndarray):
        moved = M.astype(M.dtype if is_narrow else float)
        moved[:, places] = _columns(M, places) - values
        return moved
    if scipy.sparse.issparse(M):
        rows, cols = np.indices((M.shape[0], len(places))).reshape(2, -1)
        entries = (_columns(M.tocsr(), places) - values).astype(float).ravel()
        others = M.multiply(~np.isin(np.arange(M.shape[1]), places)[None])
        moved = others + scipy.sparse.csr_array((entries, (rows, places[cols])), M.shape)
        return moved.astype(M.dtype if is_narrow else float)
    if not isinstance(M, jax.Array):
        raise TypeError(f"{name} is sparse, but its columns {places} are full. Pass it dense.")
    dtype = common_dtype(M.dtype)
    return M.astype(dtype).at[:, places].subtract(values.astype(dtype)[None])


def _as_matrix(M: Any) -> Any:
    M = M.reshape(M.shape[0], -1)
    return M if isinstance(M, np.ndarray) else M.tocsr()


def _runs(count: int) -> np.ndarray:
    starts = np.arange(RUNS) * max(count - RUN, 0) // (RUNS - 1)
    return np.unique(np.minimum(starts[:, None] + np.arange(RUN), count - 1))


def _outlying_rows(M: Any) -> np.ndarray:
    """The rows that are far longer than most, which a sample could miss, in order of length."""
    if isinstance(M, np.ndarray):
        squares = np.einsum("ij,ij->i", M, M, dtype=float, casting="unsafe")
    else:
        squares = np.ravel(M.astype(float).power(2).sum(1))
    rows = np.flatnonzero(squares > 2**8 * np.median(squares[_runs(len(squares))]))
    return rows[np.argsort(squares[rows])]


def _sample(
    M: Any, among: np.ndarray | None = None, *, full_columns: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that a few rows use, and those rows. Runs show how close sorted rows are."""
    rows = M[_runs(M.shape[0]) if among is None else among[_runs(len(among))]]
    places = np.arange(M.shape[1])
    if not isinstance(M, np.ndarray):
        places, counts = np.unique(rows.indices, return_counts=True)
        places = places[counts >= full_columns * rows.shape[0]]
        rows = rows[:, places].toarray()
    return places, rows.astype(np.result_type(M.dtype, float), copy=False)


def _columns(M: Any, places: np.ndarray) -> np.ndarray:
    """Long doubles hold 64-bit integers, such as nanoseconds."""
    if not len(places):
        return np.zeros((M.shape[0], 0))
    columns = M[:, places] if isinstance(M, np.ndarray) else M[:, places].toarray()
    return columns.astype(np.longdouble) if M.dtype.kind in "iu" else columns


def _rounding(values: np.ndarray) -> np.ndarray:
    return values - values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)


def _spacings(sample: np.ndarray) -> np.ndarray:
    """The distance from each row to the nearest that differs from it."""
    return _distances(sample).min(1)


def _distances(sample: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist  # here, because it would slow down `import jcs`

    distances = cdist(sample, sample)
    differs = distances > NOISE * np.linalg.norm(sample, axis=1, keepdims=True)
    return np.where(differs, distances, np.inf)


def _origin(places: np.ndarray, columns: np.ndarray) -> Origin:
    """The value of each column that float32 holds worst, by which `shifted` knows to refuse it."""
    values = columns[np.abs(_rounding(columns)).argmax(0), np.arange(len(places))]
    return tuple(zip(places.tolist(), map(float, np.real(values)), strict=True)) or None
