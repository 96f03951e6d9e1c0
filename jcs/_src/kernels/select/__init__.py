"""Picking entries, and the best of them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.target import by_target


def take(x: Array, index: Array) -> Array:
    """`x[index]` for an index known to be in range, which spares the gather its checks."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def argmax(x: Float[Array, "*batch n"]) -> Int32[Array, "*batch"]:
    """The lowest index of the largest entry along the last axis."""
    return by_target(
        lambda target: target.is_cpu and x.shape[-1] > 64,
        lambda in_blocks: _by_blocks(x) if in_blocks else lax.argmax(x, x.ndim - 1, jnp.int32),
    )


def _by_blocks(x: Float[Array, "*batch n"]) -> Int32[Array, "*batch"]:
    """XLA's CPU argmax is a scalar loop, while its max is vectorised."""
    n = x.shape[-1]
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
