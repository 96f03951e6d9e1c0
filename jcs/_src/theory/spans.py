"""Orthonormal bases for the span of some columns, however they are scaled or offset."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jcs._src.checks import as_array
from jcs._src.kernels.factor import svd
from jcs._src.linalg import matmul, norm, reciprocal, scale
from jcs._src.precision import require_held
from jcs._src.solvers.offsets import FAR
from jcs._src.sparse import Matrix, SparseMatrix, as_data, is_sparse


def as_spanning(X: Any, name: str, *beside: Any) -> Matrix:
    """A matrix whose columns stand for their span, which rounding must leave as it is."""
    X = X if is_sparse(X) else as_array(X, name)
    require_held(X, name, *beside)
    return as_data(X, name, *beside)


class Columns(NamedTuple):
    """Each column is its rest plus a constant offset, and was rounded at the size of its level."""

    rests: Inexact[Array, "columns samples"]
    offsets: Inexact[Array, " columns"]
    levels: Float[Array, " columns"]

    @classmethod
    def of(cls, X: Matrix) -> "Columns":
        """The offset is zero unless it is far larger than the rest."""
        vectors = (X.to_dense() if isinstance(X, SparseMatrix) else X).T
        is_far = jnp.abs(vectors[:, 0]) > FAR * jnp.abs(vectors - vectors[:, :1]).max(1)
        offsets = jnp.where(is_far, vectors[:, 0], 0)
        return cls(vectors - offsets[:, None], offsets, jnp.abs(offsets))

    def pivot(self) -> "Columns":
        """The most nearly constant of those with an offset, or a column of zeros."""
        roughness = jnp.where(self.levels == 0, jnp.inf, norm(self.rests) * reciprocal(self.levels))
        i = roughness.argmin()
        return Columns(*(jnp.where(self.levels[i] == 0, 0, x[i][None]) for x in self))

    def less(self, pivot: "Columns") -> "Columns":
        """Less the multiples of `pivot` that cancel the offsets."""
        ratios = self.offsets / jnp.where(pivot.levels == 0, 1, pivot.offsets)
        offsets = jnp.where(pivot.levels == 0, self.offsets, 0)
        return Columns(self.rests - ratios[:, None] * pivot.rests, offsets, self.levels)

    def sizes(self) -> Float[Array, " columns"]:
        """The norms of the rests, but so large that `_rounding` times them covers their noise."""
        noise = 2 * float(jnp.finfo(self.levels.dtype).eps) * self.rests.shape[1] ** 0.5
        return jnp.maximum(norm(self.rests), self.levels * (noise / _rounding(self.rests)))

    def beyond(self, basis: Array) -> Inexact[Array, "columns samples"]:
        """The direction in which each leaves the span of `basis`, or zero."""
        vectors = jnp.concatenate([self.rests, jnp.ones_like(self.rests[:1])])
        for _ in range(2):  # a second pass removes what rounding left of the span
            vectors -= matmul(matmul(vectors, basis.conj().T), basis)
        has_constant = norm(vectors[-1]) <= _rounding(basis) * basis.shape[1] ** 0.5
        vectors = vectors[:-1] + jnp.where(has_constant, 0, self.offsets)[:, None] * vectors[-1:]
        sizes = norm(vectors)
        is_inside = sizes <= _rounding(basis) * self.sizes()
        return scale(vectors, jnp.where(is_inside, 0, reciprocal(sizes)), 0)


def span(X: Matrix) -> Inexact[Array, "rank samples"]:
    """Orthonormal rows that span the columns of X, among zero rows; NaN if X is not finite.

    Columns that lie far from zero are all but parallel. So one of them is taken off the others,
    and joins the basis last.
    """
    columns = Columns.of(X)
    others = columns.less(pivot := columns.pivot())
    vectors = scale(others.rests, reciprocal(others.sizes()), 0)
    is_finite = jnp.isfinite(vectors).all()
    _, sizes, basis = svd(jnp.where(is_finite, vectors, 0))
    basis = scale(basis, sizes > _rounding(vectors) * jnp.maximum(sizes[0], 1), 0)
    return jnp.where(is_finite, jnp.concatenate([basis, pivot.beyond(basis)]), jnp.nan)


def _rounding(vectors: Array) -> float:
    return float(jnp.finfo(vectors.dtype).eps) * (8 + max(vectors.shape) ** 0.5)
