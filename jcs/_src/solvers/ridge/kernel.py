"""Ridge in the feature space of a kernel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jcs._src.kernels.factor import cholesky, solve_cholesky
from jcs._src.linalg import matmul, norm
from jcs._src.operators.base import Operator
from jcs._src.solvers.ridge.derivatives import as_zero_of


def solve_kernel(
    K: Float[Array, "n n"], Y: Float[Array, "n q"], l2: Array, S: Operator | None, centre: bool
) -> tuple[Float[Array, "n q"], Float[Array, " q"], Bool[Array, ""]]:
    """The coefficients α, the mean of Kα if `centre`, and whether the system could be solved.

    With features Φ, of which K = ΦΦᵀ, this minimises ‖S(ΦW − Y)‖² + l2‖W‖² by W = Φᵀα.
    """
    means = K.mean(0)
    if centre:
        # Centring removes the constant direction. Y has none of it, so without a sketch any
        # eigenvalue may go there, and one that is not zero keeps the matrix regular.
        K = K - means[None] - means[:, None] + (means.mean() + (S is None) / len(K))
    if S is not None:
        K, Y = (S @ K @ S.T).astype(K.dtype), (S @ Y).astype(K.dtype)
    alpha, is_solved = _solve_definite(K, Y, l2)
    if S is not None:
        alpha = (S.T @ alpha).astype(K.dtype)
    if not centre:
        return alpha, jnp.zeros_like(alpha[0]), is_solved
    alpha -= alpha.mean(0, keepdims=True)
    return alpha, matmul(means, alpha), is_solved


def _solve_definite(K: Array, Y: Array, l2: Array) -> tuple[Array, Array]:
    """(K + l2·I)⁻¹Y. If rounding has left that matrix indefinite, l2 grows until it is not."""
    eps, fixed = jnp.finfo(K.dtype).eps, lax.stop_gradient(K)
    least = 8 * eps * jnp.diagonal(fixed).max() + jnp.finfo(K.dtype).tiny

    def factorise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shifted = fixed + state[0] * jnp.eye(len(K), dtype=K.dtype)
        return 8 * state[0], cholesky(shifted)

    def has_failed(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[1][-1, -1]) & (state[0] <= limit)

    first = jnp.maximum(lax.stop_gradient(l2), least)
    limit = jnp.maximum(first, least / eps)
    lower = lax.while_loop(has_failed, factorise, (first, jnp.full_like(K, jnp.nan)))[1]

    def residual(alpha: Array) -> Array:
        return matmul(K, alpha) + l2 * alpha - Y

    def solve(_: object, b: Array) -> Array:
        return solve_cholesky(lower, b)

    alpha = solve(None, lax.stop_gradient(Y))
    is_solved = (norm(residual(alpha), axis=0) <= eps ** (1 / 3) * norm(Y, axis=0)).all()
    return as_zero_of(residual, alpha, solve), is_solved
