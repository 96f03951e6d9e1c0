"""Ridge by factorising a square matrix."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jcs._src.kernels.factor import qr
from jcs._src.kernels.loops import replace_if
from jcs._src.linalg import matmul
from jcs._src.sharding import Axes
from jcs._src.solvers.centred import Centred, as_is
from jcs._src.solvers.ridge.derivatives import as_zero_of, with_derivative_of
from jcs._src.solvers.ridge.factors import apply_inverse, factor_by_cholesky, factor_by_qr
from jcs._src.solvers.summaries import cross_products, triangular_form


class RidgeSolution(NamedTuple):
    weights: Float[Array, "p q"]
    factor: Float[Array, "p p"]


def solve_dense(
    X: Float[Array, "n p"], Y: Float[Array, "n q"], l2: Array, with_fallback: bool
) -> Float[Array, "p q"]:
    """The weights, from a square matrix of order min(n, p)."""
    if len(X) < X.shape[1]:
        return _solve_wide(X, Y, l2, with_fallback)
    return solve_tall(as_is(X), as_is(Y), l2, (), with_fallback)


def solve_tall(
    X: Centred, Y: Centred, l2: Array, axes: Axes, with_fallback: bool
) -> Float[Array, "p q"]:
    """The weights, from p×p summaries of the rows on all devices."""
    W, factor = factorise([(X, Y, axes)], l2, with_fallback)

    def gradient(W: Array) -> Array:
        gram, cross = cross_products(X, Y, axes)
        return matmul(gram, W) - cross + l2 * W

    return as_zero_of(gradient, W, lambda _, b: apply_inverse(factor, b))


def factorise(
    problems: list[tuple[Centred, Centred, Axes]], l2: Array, with_fallback: bool
) -> RidgeSolution:
    """Solves the first of the problems that has full rank, or else the last."""
    problems = [(*lax.stop_gradient((X, Y)), axes) for X, Y, axes in problems]
    l2 = lax.stop_gradient(l2)
    gram, cross = cross_products(*problems[0])
    factor = factor_by_cholesky(gram, l2)
    quick = RidgeSolution(apply_inverse(factor, cross), factor)
    if not with_fallback:
        return quick

    def attempt(state: tuple[Array, RidgeSolution]) -> tuple[Array, RidgeSolution]:
        R, C = lax.switch(state[0], [partial(triangular_form, *problem) for problem in problems])
        factor, image, has_full_rank = factor_by_qr(R, l2)
        following = jnp.where(has_full_rank, np.int32(len(problems)), state[0] + 1)
        return following, RidgeSolution(matmul(factor, matmul(image.T, C)), factor)

    first = jnp.where(jnp.isfinite(quick.weights).all(), np.int32(len(problems)), np.int32(0))
    return lax.while_loop(lambda state: state[0] < len(problems), attempt, (first, quick))[1]


def _solve_wide(X: Array, Y: Array, l2: Array, with_fallback: bool) -> Array:
    """W = Xᵀα, where (XXᵀ + l2·I)α = Y."""

    def solve(X: Array, Y: Array, l2: Array) -> tuple[Array, Array]:
        def by_qr() -> tuple[Array, Array]:
            Q, R = qr(X.T)
            factor, image, _ = factor_by_qr(R, l2)
            return matmul(Q, matmul(image, matmul(factor.T, Y))), factor

        factor = factor_by_cholesky(matmul(X, X.T), l2)
        W = matmul(X.T, apply_inverse(factor, Y))
        return (
            replace_if(~jnp.isfinite(W).all(), (W, factor), by_qr) if with_fallback else (W, factor)
        )

    W, factor = solve(*lax.stop_gradient((X, Y, l2)))
    alpha = as_zero_of(
        lambda alpha: matmul(X, matmul(X.T, alpha)) + l2 * alpha - Y,
        apply_inverse(factor, Y),
        lambda _, b: apply_inverse(factor, b),
    )
    return with_derivative_of(W, matmul(X.T, alpha))
