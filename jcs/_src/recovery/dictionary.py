"""The columns of A at unit length, so that no choice depends on their scale."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int32

from jcs._src.checks import common_dtype, real_dtype
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.pursuit import dyadic
from jcs._src.kernels.pursuit.rows import combine_rows, entries_among
from jcs._src.kernels.select import strongest
from jcs._src.linalg import matmul, reciprocal, scale
from jcs._src.operators.base import Operator
from jcs._src.operators.hadamard import HadamardRows
from jcs._src.operators.stored import Dense


def tolerance(dtype: DTypeLike) -> float:
    """What counts as rounding error, relative to the norm of the signal."""
    return 16 * float(jnp.finfo(dtype).eps)


class Dictionary(eqx.Module):
    """The atoms aⱼ/normⱼ. The index n stands for no atom, and a zero column is never usable."""

    operator: Operator
    norms: Float[Array, " n"]
    table: Inexact[Array, "n m"] | None = None  # the atoms, one a row
    gram: Inexact[Array, "n n"] | None = None  # row i holds the correlations of atom i
    has_shortcuts: bool = eqx.field(static=True, default=False)  # whether `shortcuts.py` may run
    small_tables: dyadic.Tables | None = None  # which they take in place of `gram` and `table`
    prior: Float[Array, "*n"] | None = None  # the chance that each atom is used

    @classmethod
    def of(cls, A: Operator, dtype: DTypeLike, *, gram: bool = False) -> "Dictionary":
        if not (gram or isinstance(A, Dense)):
            return cls(A, A.column_norms().astype(real_dtype(dtype)))
        A = Dense(A.to_dense().astype(dtype))
        norms = A.column_norms()
        table = scale(A.matrix.T, reciprocal(norms), axis=0)
        return cls(A, norms, table, matmul(table, table.T.conj()) if gram else None)

    @classmethod
    def of_hadamard(cls, A: HadamardRows, dtype: DTypeLike) -> "Dictionary":
        """For the shortcuts on rows without signs, whose atoms need not be written out."""
        D = cls.of(A, dtype)
        weights = A.weights.astype(dtype) * reciprocal(D.norms[0])
        tables = dyadic.tables(A.rows, weights, D.n)
        return cls(A, D.norms, has_shortcuts=True, small_tables=tables)

    @property
    def n(self) -> int:
        return self.operator.shape[1]

    @property
    def usable(self) -> Bool[Array, " n"]:
        return self.norms > 0

    @property
    def penalty_weights(self) -> Float[Array, " n"]:
        """Over unit atoms, ‖x‖₁ becomes a weighted norm."""
        return self.norms.max() * reciprocal(self.norms)

    def plain(self) -> "Dictionary":
        """The atoms alone, on which a search is accurate however coherent they are."""
        return Dictionary(self.operator, self.norms, self.table)

    def atoms(self, indices: Int32[Array, " w"]) -> Inexact[Array, "w m"]:
        if self.table is not None:
            return self.table.at[indices].get(mode="fill", fill_value=0)
        columns = self.operator.columns(indices).T
        dtype = common_dtype(columns.dtype, self.norms.dtype)
        return scale(columns.astype(dtype), self.inverse_norms(indices), axis=0)

    def combine(self, indices: Int32[Array, " w"], values: Array) -> Inexact[Array, " m"]:
        """Σ values[i] · atom indices[i]."""
        if self.gram is not None and self.table is not None:
            return combine_rows(self.table, indices, values)
        return combine(values, self.atoms(indices).astype(values.dtype))

    def gram_among(self, indices: Int32[Array, " w"]) -> Inexact[Array, "w w"]:
        assert self.gram is not None
        return entries_among(self.gram, indices)

    def inverse_norms(self, indices: Int32[Array, "*shape"]) -> Float[Array, "*shape"]:
        return reciprocal(self.norms.at[indices].get(mode="fill", fill_value=0))

    def correlate(self, residual: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """The inner product of every atom with `residual`."""
        if self.table is not None:
            return overlaps(self.table, residual)
        return scale(self.operator.H @ residual, reciprocal(self.norms))

    def synthesize(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self.operator @ scale(x, reciprocal(self.norms))

    def excluding(self, scores: Float[Array, " n"], indices: Int32[Array, " w"]) -> Array:
        """`scores`, at −∞ for the atoms at `indices` and for zero columns."""
        return jnp.where(self.usable, scores, -jnp.inf).at[indices].set(-jnp.inf, mode="drop")

    def strongest(self, scores: Float[Array, " n"], k: Array, width: int) -> Int32[Array, " w"]:
        """The k best usable atoms, best first, padded to `width` (or to n, if that is less)."""
        return strongest(jnp.where(self.usable, scores, -jnp.inf), k, min(width, self.n))
