"""The sparse product in plain XLA."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int32

from jcs._src.kernels.loops import fold_rows, rows_per_block
from jcs._src.kernels.target import Budget, Target
from jcs._src.linalg import scale

Indices = Int32[Array, " entries"]
Entries = tuple[Indices, Indices, Inexact[Array, " entries"]]  # rows, columns and values


def times_rows(
    entries: Entries, rows_of: Callable[[Array], Array], shape: tuple[int, int], dtype: DTypeLike
) -> Inexact[Array, "rows width"]:
    """The product with W, where `rows_of(indices)` gives rows of W, which need not exist whole."""

    def add(total: Array, chunk: Entries) -> Array:
        rows, cols, values = chunk
        terms = scale(rows_of(cols).astype(dtype), values, axis=0)
        # Apart, the gather runs on every core; fused into the scatter, it would run on one.
        return total.at[rows].add(lax.optimization_barrier(terms), mode="promise_in_bounds")

    return fold_rows(add, jnp.zeros(shape, dtype), entries, rows_per_block(shape[1], Budget.CHUNK))


def times(
    rows: Array, cols: Array, values: Array, W: Array, *, height: int, target: Target
) -> Array:
    def rows_of(indices: Array) -> Array:
        return W.at[indices].get(mode="promise_in_bounds")

    return times_rows((rows, cols, values), rows_of, (height, W.shape[1]), W.dtype)
