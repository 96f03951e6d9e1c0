"""Data as least squares sees it: centred without being densified, and split over devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jcs._src.kernels.factor import qr
from jcs._src.kernels.gram import gram_matrix
from jcs._src.kernels.loops import rows_per_block, with_block
from jcs._src.kernels.products import inner
from jcs._src.kernels.target import DENSE_ENTRIES, Budget
from jcs._src.linalg import matmul
from jcs._src.sharding import Axes, on_shards
from jcs._src.sparse import Matrix, SparseMatrix, row_block


def on_row_shards(
    fn: Callable[[Any, Any, Any, Axes], Any], X: Any, Y: Any, shared: Any, *, summary: bool = True
) -> Any:
    """`on_shards` for `fn(X, Y, shared, axes)`, where X or Y may be sparse.

    A sparse matrix lives whole on every device. As Y, each device keeps the rows that it has of X.
    """
    if isinstance(X, SparseMatrix):
        return fn(X, Y, shared, ())
    if not isinstance(Y, SparseMatrix):
        return on_shards(lambda rows, *rest: fn(*rows, *rest), (X, Y), shared, summary=summary)

    def local(X: Any, whole: tuple[SparseMatrix, Any], axes: Axes) -> Any:
        Y, shared = whole
        if axes:
            size = Y.shape[0] // lax.axis_size(axes)
            rows = Y.rows - first_row(size, axes)
            values = jnp.where((rows >= 0) & (rows < size), Y.values, 0)
            Y = SparseMatrix(jnp.clip(rows, 0, size - 1), Y.cols, values, (size, Y.shape[1]))
        return fn(X, Y, shared, axes)

    return on_shards(local, X, (Y, shared), summary=summary)


def first_row(size: int, axes: Axes) -> Array | int:
    """Where this device's `size` rows start."""
    return lax.axis_index(axes) * size if axes else 0


def total_rows(X: Matrix, axes: Axes) -> int:
    return X.shape[0] * (lax.axis_size(axes) if axes else 1)


def dense_if_small(X: Matrix) -> Matrix:
    is_small = X.shape[0] * X.shape[1] <= DENSE_ENTRIES
    return X.to_dense() if isinstance(X, SparseMatrix) and is_small else X


class Centred(eqx.Module):
    """This device's rows of some data, less `mean`: `matrix` less `pending` in every row.

    Subtracting the mean would fill a sparse matrix, so for that alone a part stays pending.
    """

    matrix: Matrix
    pending: Float[Array, " cols"] | None
    mean: Float[Array, " cols"]

    @classmethod
    def of(cls, X: Matrix, axes: Axes, *, centre: bool) -> "Centred":
        count, zeros = total_rows(X, axes), jnp.zeros(X.shape[1], X.dtype)
        if not centre:
            return cls(X, None, zeros)
        # Taking off one of the data first keeps the digits that lie far from the origin, and
        # makes a constant column exactly zero.
        if not isinstance(X, SparseMatrix):
            origin = lax.pmax(lax.stop_gradient(X[0]), axes)
            rest = lax.psum((X - origin[None]).sum(0), axes) / count
            return cls(X - origin[None] - rest[None], None, origin + rest)
        stored = X.values != 0
        filled = jnp.zeros(len(zeros), jnp.int32).at[X.cols].add(stored.astype(jnp.int32))
        entries = jnp.where(stored, lax.stop_gradient(X.values), -jnp.inf)
        largest = lax.pmax((zeros - jnp.inf).at[X.cols].max(entries), axes)
        origin = jnp.where(lax.psum(filled, axes) == count, largest, 0)
        values = X.values - jnp.where(stored, origin[X.cols], 0)
        rest = lax.psum(zeros.at[X.cols].add(values), axes) / count
        return cls(SparseMatrix(X.rows, X.cols, values, X.shape), rest, origin + rest)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.matrix, SparseMatrix)

    def times(self, W: Float[Array, "cols b"]) -> Float[Array, "rows b"]:
        X = self.matrix
        product = X @ W if isinstance(X, SparseMatrix) else matmul(X, W)
        return product if self.pending is None else product - matmul(self.pending[None], W)

    def transpose_times(self, R: Float[Array, "rows b"]) -> Float[Array, "cols b"]:
        X = self.matrix
        product = X.T @ R if isinstance(X, SparseMatrix) else inner(X, R)
        return product if self.pending is None else product - jnp.outer(self.pending, R.sum(0))

    def block(self, start: Array | int, size: int) -> Float[Array, "size cols"]:
        """`size` rows from `start` as a dense array. Rows past the end are zero."""
        X, index = self.matrix, start + jnp.arange(size, dtype=jnp.int32)
        if not isinstance(X, SparseMatrix):
            return X.at[index].get(mode="fill", fill_value=0)
        block = row_block(X, start, size)
        if self.pending is None:
            return block
        return jnp.where(index[:, None] < X.shape[0], block - self.pending[None], 0)

    def to_dense(self) -> Float[Array, "rows cols"]:
        X = self.matrix
        return self.block(0, X.shape[0]) if isinstance(X, SparseMatrix) else X


def as_is(X: Matrix) -> Centred:
    return Centred.of(X, (), centre=False)


def fold_dense(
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
    return lax.psum(fold_dense(add, zeros, X, Y), axes)


def triangular_form(X: Centred, Y: Centred, axes: Axes) -> tuple[Array, Array]:
    """R and QᵀY for X = QR: a problem of p rows that has the same solutions as the whole."""
    p, q, dtype = X.shape[1], Y.shape[1], X.mean.dtype

    def add(total: tuple[Array, Array], x: Array, y: Centred) -> tuple[Array, Array]:
        Q, R = qr(jnp.concatenate([total[0], x]))
        return R, matmul(Q[:p].T, total[1]) + y.transpose_times(Q[p:]).T

    R, C = fold_dense(add, (jnp.zeros((p, p), dtype), jnp.zeros((p, q), dtype)), X, Y)
    if not axes:
        return R, C
    Q, R = qr(lax.all_gather(R, axes, tiled=True))
    return R, lax.psum(matmul(lax.dynamic_slice_in_dim(Q, first_row(p, axes), p).T, C), axes)
