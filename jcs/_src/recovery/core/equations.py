"""Solutions on a fixed support, as differentiable expressions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.checks import real_dtype
from jcs._src.kernels.factor import qr, solve_triangular
from jcs._src.linalg import matmul, norm, reciprocal, scale
from jcs._src.operators.base import Operator
from jcs._src.operators.probes import affordable_column_norms
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.support import FULL_STEPS, Support
from jcs._src.solvers.krylov.cg import Linear, conjugate_gradients

QR_PRODUCTS = 2**32  # the most multiplications worth spending on the factors of a wide support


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
    if len(y) * len(indices) ** 2 > QR_PRODUCTS and len(indices) > FULL_STEPS:
        return _by_products(A, y, indices, claimed)
    factors = Factors.of(A, y, indices)
    coordinates, residual = factors.project(y)
    values, residual_norm = factors.coefficients(coordinates), norm(residual)
    if claimed is None:
        return values, residual_norm
    claimed = scale(claimed, reciprocal(factors.inverse_norms))
    error = matmul(factors.R, claimed) - coordinates
    return _unless_wrong(values, residual_norm, error, norm(y) + norm(claimed))


def _by_products(
    A: Operator, y: Array, indices: Array, claimed: Array | None
) -> tuple[Array, Array]:
    """The same by conjugate gradients, whose answers are NaN where they do not converge."""
    norms = affordable_column_norms(lax.stop_gradient(A)).astype(real_dtype(y.dtype))
    support = Support(Dictionary(A, norms), indices)
    inverse_norms = support.D.inverse_norms(indices)

    def normal(values: Array) -> Array:
        return support.correlate(support.combine(values))

    def solve(matrix: Linear, b: Array) -> Array:
        x, is_solved = conjugate_gradients(matrix, b, lambda x: x, 4 * FULL_STEPS)
        return jnp.where(is_solved, x, jnp.nan)

    def transposed(_: Linear, b: Array) -> Array:
        return solve(normal, b.conj()).conj()

    values = lax.custom_linear_solve(normal, support.correlate(y), solve, transposed)
    found = scale(values, inverse_norms), norm(y - support.combine(values))
    if claimed is None:
        return found
    claimed = scale(claimed, reciprocal(inverse_norms))
    return _unless_wrong(*found, support.combine(claimed - values), norm(y) + norm(claimed))


def _unless_wrong(
    values: Array, residual_norm: Array, error: Array, size: Array
) -> tuple[Array, Array]:
    allowed = jnp.finfo(size.dtype).eps ** 0.5 * size
    spoiler = jnp.where(norm(error) > allowed, jnp.nan, jnp.ones_like(allowed))
    return scale(values, spoiler), scale(residual_norm, spoiler)
