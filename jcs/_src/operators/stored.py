"""Operators that hold their matrix, dense or sparse."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact

from jcs._src.checks import as_array
from jcs._src.kernels.dense_product import column_norms, rows_times, times_columns
from jcs._src.kernels.sparse_product import dense_rows, norms_by
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.foreign import from_foreign
from jcs._src.operators.hinted import Hinted
from jcs._src.precision import require_held
from jcs._src.sparse import SparseMatrix, as_data, as_sparse, is_sparse


def as_operator(matrix: OperatorLike) -> Operator:
    """Wraps a matrix, or another library's operator, as an `Operator`.

    It takes an array or a DataFrame; a `SparseMatrix`, a SciPy sparse matrix or JAX's `BCOO`; a
    lineax operator; and a `LinearOperator` of SciPy or PyLops. That last kind runs on the host:
    each product is a **host callback**, which stalls an accelerator and cannot be exported.

    An operator is returned as it is. Integers and booleans are promoted to floats.

    Examples:
        >>> jcs.as_operator([[3, 0], [4, 2]]).column_norms().tolist()
        [5.0, 2.0]
    """
    return to_operator(matrix, "matrix")


def to_operator(value: Any, name: str, *beside: np.dtype) -> Operator:
    """`as_operator` for an argument called `name`; integers follow the dtypes `beside` it."""
    if isinstance(value, Operator):
        return value.plain if isinstance(value, Hinted) else value
    if (foreign := from_foreign(value, name)) is not None:
        return foreign
    value = value if is_sparse(value) else as_array(value, name)
    require_held(value, name, *beside)
    value = as_sparse(value, *beside, padded=False) if is_sparse(value) else value
    matrix = as_data(value, name, *beside)
    return Sparse(matrix) if isinstance(matrix, SparseMatrix) else Dense(matrix)


class Dense(Operator):
    matrix: Inexact[Array, "m n"]
    in_use: Float[Array, " m"] | None = eqx.field(default=None, kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def matmat(self, X: Array) -> Array:
        return times_columns(self.matrix, X)

    def rmatmat(self, Y: Array) -> Array:
        return times_columns(self.matrix.conj(), Y, transposed=True)

    def column_norms(self) -> Array:
        return column_norms(self.matrix)

    def to_dense(self) -> Array:
        return self.matrix

    def _matvec(self, x: Array) -> Array:
        return rows_times(x, self.matrix, transposed=True)

    def _rmatvec(self, y: Array) -> Array:
        return rows_times(y, self.matrix.conj())

    def _atoms(self, indices: Array) -> Array:
        return self.matrix.mT.at[indices].get(mode="promise_in_bounds")

    @property
    def _has_cheap_atoms(self) -> bool:
        return True

    def _with_rows(self, rows: Array) -> Operator:
        in_use = None if self.in_use is None else self.in_use.at[rows].get(mode="clip")
        return Dense(self.matrix.at[rows].get(mode="fill", fill_value=np.nan), in_use=in_use)

    @property
    def _rows_in_use(self) -> Array | None:
        return None if self.in_use is None else self.in_use != 0


class Sparse(Operator):
    matrix: SparseMatrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def matmat(self, X: Array) -> Array:
        return self.matrix @ X

    def rmatmat(self, Y: Array) -> Array:
        return (self.matrix.T @ Y.conj()).conj()

    def column_norms(self) -> Array:
        return norms_by(self.matrix.cols, self.matrix.values, self.shape[1])

    def to_dense(self) -> Array:
        return self.matrix.to_dense()

    def _atoms(self, indices: Array) -> Array:
        S = self.matrix.T
        return dense_rows((S.rows, S.cols, S.values), indices, S.shape)
