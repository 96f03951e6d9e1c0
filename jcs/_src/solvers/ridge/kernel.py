"""Ridge in the feature space of a kernel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jcs._src.kernels.factor import cholesky, solve_cholesky
from jcs._src.linalg import matmul, power_of_two_scale
from jcs._src.operators.base import Operator
from jcs._src.solvers.krylov.lsqr import column_squares
from jcs._src.solvers.ridge.certificate import is_negligible
from jcs._src.solvers.ridge.derivatives import as_zero_of

MAX_REFINEMENTS = 4


def solve_kernel(
    K: Float[Array, "n n"],
    Y: Float[Array, "n q"],
    weights: Float[Array, " n"] | None,
    l2: Array,
    S: Operator | None,
    centre: bool,
) -> tuple[Float[Array, "n q"], Float[Array, " q"], Bool[Array, ""]]:
    """The coefficients α, the mean of Kα if `centre`, and whether the system could be solved.

    With features Φ, of which K = ΦΦᵀ, this minimises ‖S(DΦW − Y)‖² + l2‖W‖² by W = Φᵀα. The
    diagonal D holds the roots of the weights.
    """
    means = jnp.average(K, 0, weights)
    weights = jnp.ones(len(K), K.dtype) if weights is None else weights
    roots, shares = jnp.sqrt(weights)[:, None], (weights / weights.sum())[:, None]
    if centre:
        # Centring removes the constant direction. Y has none of it, so without a sketch any
        # eigenvalue may go there, and one that is not zero keeps the matrix regular.
        level = jnp.average(means, weights=weights) + (S is None) / len(K)
        K = K - means[None] - means[:, None] + level
    K = roots * K * roots.T
    if S is not None:
        K, Y = (S @ K @ S.T).astype(K.dtype), (S @ Y).astype(K.dtype)
    alpha, is_solved = _solve_definite(K, Y, l2)
    alpha = roots * (alpha if S is None else (S.T @ alpha).astype(K.dtype))
    if not centre:
        return alpha, jnp.zeros_like(alpha[0]), is_solved
    alpha -= shares * alpha.sum(0, keepdims=True)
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

    def solve(b: Array) -> tuple[Array, Array]:
        return _refine(fixed, lax.stop_gradient(l2), lower, b)

    alpha, is_solved = solve(lax.stop_gradient(Y))

    def residual(alpha: Array) -> Array:
        return matmul(K, alpha) + l2 * alpha - Y

    return as_zero_of(residual, alpha, lambda _, b: solve(b)), is_solved


def _refine(K: Array, l2: Array, lower: Array, Y: Array) -> tuple[Array, Bool[Array, ""]]:
    """Solves with the factor, and again for what is left, until the duality gap closes.

    That gap is ‖Y − (K + l2·I)α‖², and the least objective is l2·αᵀY. A step that widens it is
    not taken.
    """
    size = power_of_two_scale(jnp.abs(Y).max(0, keepdims=True))
    Y = Y / size

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        alpha, left, _, steps = state
        new = alpha + solve_cholesky(lower, left)
        rest = Y - matmul(K, new) - l2 * new
        is_worse = (steps > 0) & (column_squares(rest, ()) > column_squares(left, ()))
        alpha, left = jnp.where(is_worse, alpha, new), jnp.where(is_worse, left, rest)
        objective = l2 * (alpha * Y).sum(0, keepdims=True)
        return (
            alpha,
            left,
            is_negligible(column_squares(left, ()), objective, column_squares(Y, ())).all(),
            steps + 1,
        )

    start = jnp.zeros_like(Y), Y, jnp.array(False), jnp.int32(0)
    alpha, _, is_solved, _ = lax.while_loop(
        lambda s: ~s[2] & (s[3] <= MAX_REFINEMENTS), step, start
    )
    return alpha * size, is_solved
