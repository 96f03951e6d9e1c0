"""Summaries of the rows on all devices, of a size that does not grow with their number."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.factor import qr
from jcs._src.kernels.gram import gram_matrix
from jcs._src.kernels.loops import rows_per_block, with_block
from jcs._src.kernels.target import Budget
from jcs._src.linalg import matmul
from jcs._src.sharding import Axes, first_row
from jcs._src.solvers.centred import Centred, as_is


def _fold_dense(
    fn: Callable[[Any, Array, Centred], Any], initial: Any, X: Centred, Y: Centred
) -> Any:
    """Folds `fn(total, dense rows of X, those rows of Y)` over all rows, a sparse X in blocks."""
    if not X.is_sparse:
        return fn(initial, X.to_dense(), Y)

    def in_blocks(size: int) -> Any:
        count = -(-X.shape[0] // size)
        size = -(-X.shape[0] // count)

        def step(total: Any, start: Array) -> tuple[Any, None]:
            return fn(total, X.block(start, size), as_is(Y.block(start, size))), None

        return lax.scan(step, initial, jnp.arange(count, dtype=jnp.int32) * size)[0]

    size = rows_per_block(max(X.shape[1], Y.shape[1]), Budget.DENSE)
    return with_block(size, X.shape[0], in_blocks)


def cross_products(X: Centred, Y: Centred, axes: Axes) -> tuple[Array, Array]:
    """XᵀX and XᵀY, over the rows of all devices."""

    def add(total: tuple[Array, Array], x: Array, y: Centred) -> tuple[Array, Array]:
        return total[0] + gram_matrix(x), total[1] + y.transpose_times(x).T

    p, q, dtype = X.shape[1], Y.shape[1], X.mean.dtype
    zeros = jnp.zeros((p, p), dtype), jnp.zeros((p, q), dtype)
    return lax.psum(_fold_dense(add, zeros, X, Y), axes)


def triangular_form(X: Centred, Y: Centred, axes: Axes) -> tuple[Array, Array]:
    """R and QᵀY for X = QR: a problem of p rows that has the same solutions as the whole."""
    p, q, dtype = X.shape[1], Y.shape[1], X.mean.dtype

    def add(total: tuple[Array, Array], x: Array, y: Centred) -> tuple[Array, Array]:
        Q, R = qr(jnp.concatenate([total[0], x]))
        return R, matmul(Q[:p].T, total[1]) + y.transpose_times(Q[p:]).T

    R, C = _fold_dense(add, (jnp.zeros((p, p), dtype), jnp.zeros((p, q), dtype)), X, Y)
    if not axes:
        return R, C
    Q, R = qr(lax.all_gather(R, axes, tiled=True))
    return R, lax.psum(matmul(lax.dynamic_slice_in_dim(Q, first_row(p, axes), p).T, C), axes)
