"""Picking entries, and the best of them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32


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
