"""Data as least squares sees it: centred without being densified, and split over devices."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jcs._src.kernels.products import inner
from jcs._src.kernels.target import DENSE_ENTRIES
from jcs._src.linalg import matmul
from jcs._src.sharding import Axes, total_rows
from jcs._src.sparse import Matrix, SparseMatrix, row_block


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
