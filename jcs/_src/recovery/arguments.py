"""Checking the arguments of a decoder."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int32

from jcs._src.checks import (
    as_array,
    as_inexact,
    bounded_int,
    nonnegative,
    require_real,
    static_int,
)
from jcs._src.operators.base import Operator
from jcs._src.operators.stored import to_operator


class DecodingProblem(eqx.Module):
    """Signals, with a sparsity and a level (noise or penalty) that broadcast over them."""

    A: Operator
    y: Inexact[Array, "*batch m"]
    k: Int32[ArrayLike, "..."]
    level: Float[Array, "..."]
    level_is_valid: Bool[Array, "..."]
    max_k: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        A: Any,
        y: Any,
        k: Any = 0,
        max_k: int | None = None,
        *,
        real_for: str | None = None,
        **level: Any,
    ) -> "DecodingProblem":
        """`real_for` names a decoder that refuses complex data; `level` is one named option."""
        y = as_array(y, "y")
        A = to_operator(A, "A", y.dtype)
        if real_for:
            require_real(A.dtype, "A", real_for)
            require_real(y.dtype, "y", real_for)
        y = as_inexact(y, "y", A.dtype)
        if y.shape[-1:] != A.shape[:1]:
            raise ValueError(
                f"y has shape {y.shape}, but A has shape {A.shape}. Pass one signal of length "
                f"{A.shape[0]}, or a batch with one signal a row (transpose y if it has one a "
                "column)."
            )
        k, max_k = bounded_int(k, max_k, "k", minimum=0)
        [(name, value)] = level.items() or [("noise", 0.0)]
        value, is_valid = nonnegative(value, name, y.dtype)
        _require_one_each(k, "k", y)
        _require_one_each(value, name, y)
        return cls(A, y, k, value, is_valid, max_k)


def optional_int(value: int | None, name: str) -> int | None:
    return None if value is None else static_int(value, name)


def _require_one_each(value: Any, name: str, y: Array) -> None:
    shape, batch = jnp.shape(value), y.shape[:-1]
    if len(shape) > len(batch) or not all(
        size in (1, other) for size, other in zip(shape[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but y is a batch of shape {batch}. Pass one "
            f"value, or one for each signal; use jax.vmap to try many values of {name}."
        )
