"""Array primitives that are exact on TPUs, safe at any scale, and quick on CPUs."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.checks import common_dtype, is_complex


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision: by default, TPUs multiply float32 in bfloat16."""
    dtype = common_dtype(a.dtype, b.dtype)
    return jnp.matmul(a.astype(dtype), b.astype(dtype), precision=lax.Precision.HIGHEST)


def scale(x: Array, factor: Array, axis: int | None = None) -> Array:
    """`x * factor` in the dtype of `x`. A vector `factor` runs along `axis`."""
    factor = jnp.asarray(factor).astype(x.dtype)
    if axis is not None:
        factor = jnp.expand_dims(factor, [i for i in range(x.ndim) if i != axis % x.ndim])
    return x * factor


def abs2(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return x.real**2 + x.imag**2 if is_complex(x.dtype) else x * x


def unit(magnitude: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A power of two near `magnitude` (1 for zero), so that dividing by it is exact."""
    info = jnp.finfo(magnitude.dtype)
    clipped = jnp.clip(lax.stop_gradient(magnitude), info.tiny, 1 / info.tiny)
    bits = lax.bitcast_convert_type(clipped, f"uint{info.bits}")
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, magnitude.dtype)
    return jnp.where(magnitude > 0, power, 1)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with value and derivative zero where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def norm(x: Inexact[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """The ℓ2 norm along `axis`. It neither overflows nor underflows, and has gradient 0 at 0."""
    size = unit(jnp.abs(x).max(axis, keepdims=True, initial=0))
    return safe_sqrt(abs2(scale(x, 1 / size)).sum(axis)) * size.squeeze(axis)


def reciprocal(x: Array) -> Array:
    """1/x, and 0 where x is 0."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def take(x: Array, index: Array) -> Array:
    """`x[index]` for an index known to be in range, which spares the gather its checks."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def argmax(x: Float[Array, "*batch n"]) -> Int32[Array, "*batch"]:
    """The lowest index of the largest entry along the last axis.

    XLA's CPU argmax is a scalar loop, while its max is vectorised. So this finds the winning
    block by maxima, and searches only that block.
    """
    n = x.shape[-1]
    if n <= 64:
        return lax.argmax(x, x.ndim - 1, jnp.int32)
    block = 1 << (n.bit_length() // 2)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -n % block)], constant_values=-jnp.inf)
    blocks = padded.reshape(*x.shape[:-1], -1, block)
    winner = argmax(blocks.max(-1))
    inside = jnp.take_along_axis(blocks, winner[..., None, None], axis=-2, mode="clip")
    return winner * block + argmax(inside[..., 0, :])


def top_k(scores: Float[Array, "*batch n"], k: int) -> Int32[Array, "*batch k"]:
    """The indices of the k largest scores, largest first, with ties to the lowest index."""
    if k == scores.shape[-1]:  # XLA would call its general sort, which on CPUs is much slower
        scores = jnp.pad(scores, [(0, 0)] * (scores.ndim - 1) + [(0, 1)], constant_values=-jnp.inf)
    return lax.top_k(scores, k)[1]
