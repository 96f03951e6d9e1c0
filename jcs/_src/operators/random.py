"""Dense matrices with independent entries."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jcs._src.checks import as_key, is_traced, nonnegative, require_scalar
from jcs._src.kernels.runtime.programs import jit
from jcs._src.operators.base import Operator
from jcs._src.operators.padding import Size
from jcs._src.operators.stored import Dense

LARGEST_RATE = 10_000  # JAX samples Poisson variables in float32, which is inexact beyond this


def gaussian(
    key: PRNGKeyArray,
    m: ArrayLike,
    n: int,
    *,
    max_m: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """An m×n matrix of independent N(0, 1/m) entries, so that E‖Ax‖² = ‖x‖².

    Args:
        key: A JAX random key.
        m: The number of rows. It may be traced if `max_m` is given.
        n: The number of columns.
        max_m: Pads the operator with zero rows to this many. The first m rows do not change,
            so a sweep over m agrees with single calls.
        dtype: float32 or float64; by default JAX's default float.

    Examples:
        >>> jcs.gaussian(jax.random.key(0), 20, 100, max_m=32).shape
        (32, 100)
    """
    return _independent_rows(as_key(key), Size.of(m, n, max_m, dtype), jax.random.normal)


def rademacher(
    key: PRNGKeyArray,
    m: ArrayLike,
    n: int,
    *,
    max_m: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """An m×n matrix of independent ±1/√m entries. The arguments are those of `gaussian`.

    Examples:
        >>> jcs.rademacher(jax.random.key(0), 4, 2).column_norms().tolist()
        [1.0, 1.0]
    """
    return _independent_rows(as_key(key), Size.of(m, n, max_m, dtype), draw_signs)


def poisson(
    key: PRNGKeyArray,
    m: ArrayLike,
    n: int,
    *,
    rate: ArrayLike,
    centered: bool = False,
    max_m: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """An m×n matrix of independent Poisson(λ) counts over √(mλ), where λ is `rate`.

    It is non-negative, at the price of a bias: E‖Ax‖² = ‖x‖² + λ(Σx)² (after Shi and Tang 2015).
    `centered` subtracts λ from each count, which removes the bias and the non-negativity. The
    rate is positive and at most 10,000; if it is traced and is not, the matrix is NaN. The other
    arguments are those of `gaussian`.

    Examples:
        >>> bool(jcs.poisson(jax.random.key(0), 20, 100, rate=0.1).to_dense().min() == 0)
        True
    """
    size = Size.of(m, n, max_m, dtype)
    require_scalar(rate, "rate")
    checked, is_valid = nonnegative(rate, "rate", size.dtype, strict=True)
    if not is_traced(rate) and np.asarray(rate) > LARGEST_RATE:
        raise ValueError(
            f"rate={rate} exceeds {LARGEST_RATE}. Use gaussian, the limit of the centered matrix."
        )
    return _poisson_rows(as_key(key), size, checked, is_valid, centered=bool(centered))


def draw_signs(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Fair signs. Unlike `jax.random.rademacher`, they do not depend on whether x64 is on."""
    return 1 - 2 * (jax.random.bits(key, shape, jnp.uint32) & 1).astype(dtype)


@jit
def _independent_rows(key: PRNGKeyArray, size: Size, draw: Callable[..., Array]) -> Dense:
    def row(i: Array, weight: Array) -> Array:
        # A key for each row makes the row independent of how many others there are.
        return weight * draw(jax.random.fold_in(key, i), (size.n,), size.dtype)

    matrix = jax.vmap(row)(jnp.arange(size.max_m, dtype=jnp.uint32), size.row_weights())
    return Dense(matrix, in_use=size.in_use())


@jit
def _poisson_rows(
    key: PRNGKeyArray, size: Size, rate: Array, is_valid: Array, *, centered: bool
) -> Dense:
    is_valid &= rate <= LARGEST_RATE
    rate = jnp.where(is_valid, rate, 1)

    def draw(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        counts = jax.random.poisson(key, rate, shape, jnp.int32).astype(dtype)
        return jnp.where(is_valid, counts - rate if centered else counts, jnp.nan) / jnp.sqrt(rate)

    return _independent_rows(key, size, draw)
