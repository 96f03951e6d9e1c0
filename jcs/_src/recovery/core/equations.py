"""Solutions on a fixed support, as differentiable expressions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.kernels.factor import qr, solve_triangular
from jcs._src.linalg import matmul, norm, reciprocal, scale
from jcs._src.operators.base import Operator


class Factors(NamedTuple):
    """A[:, indices] · diag(inverse_norms) = Q R."""

    Q: Inexact[Array, "m w"]
    R: Inexact[Array, "w w"]
    inverse_norms: Float[Array, " w"]

    @classmethod
    def of(cls, A: Operator, y: Array, indices: Int32[Array, " w"]) -> "Factors":
        columns = A.columns(indices).astype(y.dtype)
        inverse_norms = lax.stop_gradient(reciprocal(norm(columns, axis=0)))
        # Each padding slot gets a row of its own, which keeps R invertible.
        padding = jnp.diag(inverse_norms == 0).astype(y.dtype)
        Q, R = qr(jnp.concatenate([scale(columns, inverse_norms, axis=1), padding]))
        return cls(Q[: len(y)], R, inverse_norms)

    def project(self, y: Array) -> tuple[Inexact[Array, " w"], Inexact[Array, " m"]]:
        """The coordinates of y in the basis Q, and what is left of it."""
        coordinates = matmul(y, self.Q.conj())
        return coordinates, y - matmul(self.Q, coordinates)

    def coefficients(self, coordinates: Array) -> Inexact[Array, " w"]:
        return scale(solve_triangular(self.R, coordinates), self.inverse_norms)


def least_squares(
    A: Operator, y: Array, indices: Array, claimed: Array | None = None
) -> tuple[Array, Array]:
    """The least-squares coefficients on a support, and their residual norm.

    They are NaN if some `claimed` coefficients turn out to be others.
    """
    factors = Factors.of(A, y, indices)
    coordinates, residual = factors.project(y)
    values, residual_norm = factors.coefficients(coordinates), norm(residual)
    if claimed is None:
        return values, residual_norm
    claimed = scale(claimed, reciprocal(factors.inverse_norms))
    allowed = jnp.finfo(y.dtype).eps ** 0.5 * (norm(y) + norm(claimed))
    spoiler = jnp.where(
        norm(matmul(factors.R, claimed) - coordinates) > allowed, jnp.nan, jnp.ones_like(allowed)
    )
    return scale(values, spoiler), scale(residual_norm, spoiler)
