"""The Gram matrix of a tall matrix times a triangle, which is never formed whole."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.kernels.runtime.op import Op
from jcs._src.kernels.runtime.sums import sum_rows
from jcs._src.kernels.runtime.target import Budget, Target
from jcs._src.linalg import matmul


def whitened_gram(X: Float[Array, "n p"], F: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """(XF)ᵀ(XF), for an upper triangle F."""
    return whitened_gram_op(X, F)


def _in_panels(X: Array, F: Array, *, target: Target) -> Array:
    # Four panels of columns skip three eighths of both products. An accelerator is quicker
    # with two large products than with fourteen small ones.
    p = len(F)
    width = max(128, -(-p // 4)) if target.is_cpu else p
    starts = range(0, p, width)

    def blocks(rows: Array) -> list[list[Array]]:
        panels = [matmul(rows[:, : i + width], F[: i + width, i : i + width]) for i in starts]
        return [[matmul(a.T, b) for b in panels[: i + 1]] for i, a in enumerate(panels)]

    zeros = [[0 * F[i : i + width, j : j + width] for j in starts if j <= i] for i in starts]
    strips = map(jnp.hstack, sum_rows(blocks, zeros, X, max(p, target.rows(p, Budget.CHUNK))))
    lower = jnp.vstack([jnp.pad(strip, [(0, 0), (0, p - strip.shape[1])]) for strip in strips])
    return jnp.tril(lower) + jnp.tril(lower, -1).T


whitened_gram_op = Op("whitened_gram", _in_panels)
