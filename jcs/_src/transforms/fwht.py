"""The fast Walsh-Hadamard transform, whole and subsampled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.checks import as_inexact, real_dtype, static_int
from jcs._src.transforms.portable import next_power_of_two as next_power_of_two
from jcs._src.transforms.primitives import fwht_p, sampled_p


def fwht(x: Any, *, axis: int = -1) -> Inexact[Array, "..."]:
    """The orthonormal Walsh-Hadamard transform, in natural order, in n log n operations.

    yᵢ = Σⱼ (−1)^popcount(i AND j) xⱼ / √n. It keeps norms and is its own inverse.

    Args:
        x: A real or complex array. Integers and booleans are taken as floats.
        axis: The axis to transform. Its length n must be a power of two.

    Returns:
        An array of the shape of `x`.

    Examples:
        >>> jcs.fwht(jnp.array([1.0, 2.0, 3.0, 4.0])).tolist()
        [5.0, -1.0, -2.0, 0.0]
    """
    x = as_inexact(x, "x")
    if not x.ndim:
        raise ValueError("x is a single number, but fwht needs an array with at least one axis.")
    axis = static_int(axis, "axis", minimum=-x.ndim)
    if axis >= x.ndim:
        raise ValueError(f"axis must be below {x.ndim} for x of shape {x.shape}, but is {axis}.")
    n = x.shape[axis]
    if n != next_power_of_two(n):
        raise ValueError(
            f"fwht needs a power-of-two length, but got {n}. Pad to {next_power_of_two(n)}, "
            "or use srht or hadamard_rows, which pad for you."
        )
    return _fwht(x, axis % x.ndim)


def sampled_hadamard(
    x: Inexact[Array, "..."], signs: Float[Array, " n"] | None, rows: Int32[Array, " m"], axis: int
) -> Inexact[Array, "..."]:
    """`H[rows, :n] @ (signs * x)` along `axis`, for the ±1 Hadamard matrix H of order N ≥ n.

    The rows lie in 0..N−1 and may repeat. It works block by block, and makes no copy of x.
    """
    return _sampled(x, signs, rows, x.shape[axis], axis % x.ndim, False)


def spread_hadamard(
    y: Inexact[Array, "..."],
    signs: Float[Array, " n"] | None,
    rows: Int32[Array, " m"],
    n: int,
    axis: int,
) -> Inexact[Array, "..."]:
    """`signs * (H[:n, rows] @ y)` along `axis`: the transpose of `sampled_hadamard`."""
    return _sampled(y, signs, rows, n, axis % y.ndim, True)


@functools.partial(jax.jit, static_argnums=1)
def _fwht(x: Array, axis: int) -> Array:
    return fwht_p.bind(x, axis=axis) if x.size else x


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _sampled(
    x: Array, signs: Array | None, rows: Array, n: int, axis: int, transposed: bool
) -> Array:
    dtype = real_dtype(x.dtype)
    signs = jnp.ones(n, dtype) if signs is None else signs.astype(dtype)
    # The kernel trusts these lengths with its memory.
    if signs.shape != (n,) or rows.ndim != 1 or (transposed and x.shape[axis] != len(rows)):
        raise ValueError(
            f"Signs of shape {signs.shape} and rows of shape {rows.shape} do not fit axis {axis} "
            f"of shape {x.shape}. A stack of operators made by vmap must be applied under vmap."
        )
    # Inside shard_map, the result takes its type from x, and varies wherever any operand does.
    own, *others = (jax.typeof(a).manual_axis_type.varying for a in (x, signs, rows))
    if missing := frozenset().union(*others) - own:
        x = lax.pcast(x, tuple(missing), to="varying")
    return sampled_p.bind(x, signs, rows.astype(jnp.int32), axis=axis, transposed=transposed)
