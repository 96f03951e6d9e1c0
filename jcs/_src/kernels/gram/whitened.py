"""The Gram matrix of a tall matrix times a triangle, which is never formed whole."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.kernels.runtime.sums import sum_rows
from jcs._src.kernels.runtime.target import Budget, Target, by_target
from jcs._src.linalg import matmul


def whitened_gram(X: Float[Array, "n p"], F: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """(XF)ᵀ(XF), for an upper triangle F."""
    p = len(F)

    def sizes(target: Target) -> tuple[int, int]:
        # Four panels of columns skip three eighths of both products. An accelerator is quicker
        # with two large products than with fourteen small ones.
        width = max(128, -(-p // 4)) if target.is_cpu else p
        return min(width, p), min(max(p, target.rows(p, Budget.CHUNK)), len(X))

    return by_target(sizes, lambda chosen: _in_panels(X, F, *chosen))


def _in_panels(X: Array, F: Array, width: int, height: int) -> Array:
    p = len(F)
    starts = range(0, p, width)

    def blocks(rows: Array) -> list[list[Array]]:
        panels = [matmul(rows[:, : i + width], F[: i + width, i : i + width]) for i in starts]
        return [[matmul(a.T, b) for b in panels[: i + 1]] for i, a in enumerate(panels)]

    whole = jnp.zeros_like(X, shape=(p, p))  # inside `shard_map`, it must vary as X does
    zeros = [[whole[i : i + width, j : j + width] for j in starts if j <= i] for i in starts]
    strips = map(jnp.hstack, sum_rows(blocks, zeros, X, height))
    lower = jnp.vstack([jnp.pad(strip, [(0, 0), (0, p - strip.shape[1])]) for strip in strips])
    return jnp.tril(lower) + jnp.tril(lower, -1).T
