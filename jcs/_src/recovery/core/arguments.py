"""Checking the arguments of a decoder."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.checks import (
    as_array,
    as_inexact,
    as_nonnegative,
    bounded_int,
    nonnegative,
    require_real,
    static_int,
)
from jcs._src.operators.base import Operator
from jcs._src.operators.stored import to_operator
from jcs._src.precision import MAX_BLUR, MAX_ROUNDING, is_rounded, origin_of_columns, require_held


class Batch(NamedTuple):
    """Signals, and the settings that broadcast over them. A level that is not given is None."""

    y: Inexact[Array, "*batch m"]
    k: Int32[Array, "..."]
    noise: Float[Array, "..."] | None
    penalty: Float[Array, "..."] | None


def as_system(A: Any, y: Any, real_for: str | None = None) -> tuple[Operator, Array]:
    """A and y in one dtype. `real_for` names a decoder that refuses complex data."""
    y = as_array(y, "y")
    A = to_operator(A, "A", y.dtype)
    if real_for:
        require_real(A.dtype, "A", real_for)
        require_real(y.dtype, "y", real_for)
    if y.shape[-1:] != A.shape[:1]:
        raise ValueError(
            f"y has shape {y.shape}, but A has shape {A.shape}. Pass one signal of length "
            f"{A.shape[0]}, or a batch with one signal a row (transpose y if it has one a column)."
        )
    if is_rounded(y, A.dtype):
        _require_signals_held(np.reshape(y, (-1, y.shape[-1])))
    return A, as_inexact(y, "y", A.dtype)


def _require_signals_held(signals: np.ndarray) -> None:
    """Refuses a signal whose variation is all but lost. Two entries clear an ordinary one."""
    first, other = (signals[:, j] * 1.0 for j in (0, signals.shape[1] // 2))
    with np.errstate(invalid="ignore"):
        flat = signals[np.abs(first - other) < MAX_ROUNDING * np.abs(first)]
    for signal, _ in origin_of_columns(flat.T, share=MAX_BLUR) or ():
        require_held(flat[signal], "A signal in y", share=MAX_BLUR)
    require_held(signals.ravel(), "y", share=MAX_BLUR)


def as_rows(
    y: Array, batch: tuple[int, ...], k: Any, max_k: int | None, **levels: Any
) -> tuple[Batch, int]:
    """The rows, and the largest k."""
    k, max_k = bounded_int(k, max_k, "k", minimum=0)
    _require_one_each(k, "k", batch)
    for name, value in levels.items():
        if value is not None:
            levels[name] = as_nonnegative(value, name, y.dtype)
            _require_one_each(levels[name], name, batch)
    return Batch(y, k, **levels), max_k


def as_weights(value: Any, name: str, count: int, what: str, dtype: DTypeLike) -> Array:
    """One number for each of `count` things. If traced, the caller must check their range."""
    weights, _ = nonnegative(value, name, dtype)
    if weights.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {weights.shape}, but there are {count} {what}s. Pass one number "
            f"for each {what}, and use jax.vmap to give each signal its own."
        )
    return weights


def optional_int(value: int | None, name: str) -> int | None:
    return None if value is None else static_int(value, name)


def _require_one_each(value: Any, name: str, batch: tuple[int, ...]) -> None:
    shape = value.shape
    if len(shape) > len(batch) or not all(
        size in (1, other) for size, other in zip(shape[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {shape}, but y is a batch of shape {batch}. Pass one "
            f"value, or one for each signal; use jax.vmap to try many values of {name}."
        )
