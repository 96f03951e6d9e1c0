"""Diagonal matrices, and their products with another operator."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, PRNGKeyArray

from jcs._src.checks import as_inexact, as_key, common_dtype, float_dtype, real_dtype, side_length
from jcs._src.linalg import scale
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.operators.random import draw_signs
from jcs._src.sparse import DenseLike, SparseMatrix


def diagonal(d: DenseLike) -> Operator:
    """The square matrix with the vector `d` on its diagonal: a mask, or gains real or complex.

    Examples:
        >>> (jcs.diagonal([2, 0, 1]) @ jnp.ones(3)).tolist()
        [2.0, 0.0, 1.0]
    """
    d = as_inexact(d, "d")
    if d.ndim != 1 or not d.size:
        raise ValueError(f"d has shape {d.shape}, but must be a vector. Flatten it with ravel().")
    return Diagonal(d)


def random_signs(key: PRNGKeyArray, n: int, *, dtype: DTypeLike | None = None) -> Operator:
    """The n×n diagonal matrix of independent fair signs.

    If A keeps the norms of sparse vectors, `A @ random_signs(key, n)` keeps those of any fixed
    set of dense ones, with high probability (Krahmer and Ward 2011).

    Examples:
        >>> D = jcs.random_signs(jax.random.key(0), 3)
        >>> (D @ D @ jnp.arange(3.0)).tolist()
        [0.0, 1.0, 2.0]
    """
    return Diagonal(draw_signs(as_key(key), (side_length(n, "n"),), float_dtype(dtype)))


class Diagonal(RowwiseOperator):
    diagonal: Inexact[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.diagonal.shape[-1], self.diagonal.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.diagonal.dtype

    def column_norms(self) -> Array:
        return jnp.abs(self.diagonal)

    def _matvec(self, x: Array) -> Array:
        return scale(x, self.diagonal, -1)

    def _rmatvec(self, y: Array) -> Array:
        return scale(y, self.diagonal.conj(), -1)

    def _after(self, left: Operator) -> Operator:
        return ScaledColumns(left, self.diagonal)

    def _rows_in_use_after(self, right: Operator) -> Array | None:
        return right._rows_in_use


class ScaledColumns(Operator):
    """operator · diag(factors). Unlike a general product, it keeps columns and norms cheap."""

    operator: Operator
    factors: Inexact[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(self.operator.dtype, self.factors.dtype)

    def matmat(self, X: Array) -> Array:
        return self.operator.matmat(scale(X, self.factors, 0))

    def rmatmat(self, Y: Array) -> Array:
        return scale(self.operator.rmatmat(Y), self.factors.conj(), 0)

    @property
    def _has_cheap_norms(self) -> bool:
        return self.operator._has_cheap_norms

    def column_norms(self) -> Array:
        norms = self.operator.column_norms().astype(real_dtype(self.dtype))
        return scale(norms, jnp.abs(self.factors))

    def _matvec(self, x: Array) -> Array:
        return self.operator._matvec(scale(x, self.factors, -1))

    def _rmatvec(self, y: Array) -> Array:
        return scale(self.operator._rmatvec(y), self.factors.conj(), -1)

    def _matvec_sparse(self, S: SparseMatrix) -> Array:
        values = scale(S.values, self.factors[S.cols])
        return self.operator._matvec_sparse(SparseMatrix(S.rows, S.cols, values, S.shape))

    def _atoms(self, indices: Array) -> Array:
        return scale(self.operator._atoms(indices).astype(self.dtype), self.factors[indices], 0)

    @property
    def _has_cheap_atoms(self) -> bool:
        return self.operator._has_cheap_atoms

    @property
    def _rows_in_use(self) -> Array | None:
        return self.operator._rows_in_use
