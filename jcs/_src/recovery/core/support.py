"""Least squares on a support of any size, by conjugate gradients: no basis, and no k×k matrix."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int32

from jcs._src.checks import is_complex
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.runtime.machine import machine
from jcs._src.kernels.runtime.op import Op, rows_like
from jcs._src.linalg import reciprocal, scale
from jcs._src.operators.base import Operator
from jcs._src.operators.sparse_columns import SparseColumns
from jcs._src.operators.stored import Dense
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.signal import Flag, Scalar
from jcs._src.solvers.krylov.cgls import cgls

FULL_STEPS = 256  # of conjugate gradients, which are enough for a condition number of about 30


class Support(NamedTuple):
    """Some atoms, as a matrix that is never written out."""

    D: Dictionary
    indices: Int32[Array, " w"]

    def combine(self, values: Inexact[Array, " w"]) -> Inexact[Array, " m"]:
        if self.D.table is not None and is_gathered(self.D.operator):
            zeros = jnp.zeros(self.D.operator.shape[0], values.dtype)
            return self.fit(zeros, -values, zeros[0].real, 0, 0.0)[1]
        weights = scale(values, self.D.inverse_norms(self.indices))
        if (columns := self._sparse_columns) is not None:
            return columns @ weights
        x = jnp.zeros(self.D.n, values.dtype).at[self.indices].add(weights, mode="drop")
        return self.D.operator @ x

    def correlate(self, residual: Inexact[Array, " m"]) -> Inexact[Array, " w"]:
        if (columns := self._sparse_columns) is not None:
            products = columns.H @ residual
        else:
            products = (self.D.operator.H @ residual).at[self.indices].get(mode="clip")
        return scale(products, self.D.inverse_norms(self.indices))

    def fit(
        self, y: Array, start: Array, enough: Scalar, max_steps: int, rtol: float
    ) -> tuple[Inexact[Array, " w"], Inexact[Array, " m"], Flag]:
        """The values, their residual, and whether `cgls` reached its goal from this start."""
        if is_gathered(self.D.operator):
            D, row = self.D, (x[None] for x in (y, self.indices, start, enough))
            matrix = D.operator.to_dense() if D.table is None else D.table
            options = {"is_table": D.table is not None, "max_steps": max_steps, "rtol": rtol}
            return tuple(x[0] for x in cgls_op(matrix, reciprocal(D.norms), *row, **options))
        end = cgls(self.combine, self.correlate, y - self.combine(start), enough, max_steps, rtol)
        return start + end.x, end.residual, end.is_done

    @property
    def _sparse_columns(self) -> Operator | None:
        """Those of A, if each is stored apart, so that a product need not read the others."""
        if not isinstance(A := self.D.operator, SparseColumns):
            return None
        rows, values = (x.at[self.indices].get(mode="clip") for x in (A.rows, A.values))
        return SparseColumns(rows, values, A.m)


def is_gathered(A: Operator) -> bool:
    """Whether a fit reads its own atoms alone, which stay in a CPU's cache, and not all of A."""
    return isinstance(A, Dense) and not is_complex(A.dtype) and machine().has_kernels


def _on_atoms(
    matrix: Array,
    scales: Array,
    *rows: Array,
    is_table: bool,
    max_steps: int,
    rtol: float,
    **_: Any,
) -> tuple[Array, ...]:
    """`Support.fit` for many signals, on the rows of a table or on columns times `scales`."""

    def one(y: Array, indices: Array, start: Array, enough: Array) -> tuple[Array, ...]:
        atoms = (matrix if is_table else matrix.T).at[indices].get(mode="fill", fill_value=0)
        if not is_table:
            atoms = scale(atoms, scales.at[indices].get(mode="clip"), 0)
        start, apply = jnp.where(indices < len(scales), start, 0), partial(combine, rows=atoms)
        end = cgls(apply, partial(overlaps, atoms), y - apply(start), enough, max_steps, rtol)
        return start + end.x, end.residual, end.is_done & (max_steps > 0)

    return jax.vmap(one)(*rows)


def _fitted(*operands: Any, **_: Any) -> Any:
    y, start = operands[2], operands[4]
    return rows_like(start, start.shape[1]), rows_like(y, y.shape[1]), rows_like(y, dtype=bool)


cgls_op = Op("cgls", _on_atoms, shared=2, results=_fitted)
cgls_op.implement("cpu")
