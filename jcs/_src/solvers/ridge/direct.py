"""Ridge by factorising a square matrix."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jcs._src.kernels.matmul.tiled import with_many_products
from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.linalg import matmul, norm
from jcs._src.sharding import Axes
from jcs._src.solvers.centred import Centred, as_is
from jcs._src.solvers.ridge.certificate import RidgeSolution, closes_gap, is_minimum
from jcs._src.solvers.ridge.derivatives import as_zero_of, with_derivative_of
from jcs._src.solvers.ridge.factors import apply_inverse, factor_by_cholesky, factor_by_qr
from jcs._src.solvers.summaries import cross_products, row_space, triangular_form

T = TypeVar("T")

Rows = tuple[Centred, Centred, Axes]  # X, Y, and the mesh axes that split them
Checked = tuple[Float[Array, "p q"], Bool[Array, ""]]  # weights, and whether they passed the check


def solve_dense(
    X: Float[Array, "n p"], Y: Float[Array, "n q"], l2: Array, with_fallback: bool
) -> Checked:
    """The weights, from a square matrix of order min(n, p)."""
    if len(X) < X.shape[1]:
        return _solve_wide(X, Y, l2, with_fallback)
    return solve_tall(as_is(X), as_is(Y), l2, (), with_fallback)


@with_many_products
def solve_tall(X: Centred, Y: Centred, l2: Array, axes: Axes, with_fallback: bool) -> Checked:
    """The weights, from p×p summaries of the rows on all devices."""

    def solve(X: Centred, Y: Centred, l2: Array) -> tuple[RidgeSolution, Array]:
        def check(found: RidgeSolution) -> Array:
            return is_minimum(X, Y, l2, found, axes)

        quick = _by_cholesky((X, Y, axes), l2)
        if not with_fallback:
            return quick, check(quick)
        return _or_else(quick, lambda: _by_qr(*triangular_form(X, Y, axes), l2)[0], check)[:2]

    def gradient(W: Array) -> Array:
        gram, cross = cross_products(X, Y, axes)
        return matmul(gram, W) - cross + l2 * W

    (W, factor, _), is_solved = solve(*lax.stop_gradient((X, Y, l2)))
    return as_zero_of(gradient, W, lambda _, b: (apply_inverse(factor, b), is_solved)), is_solved


@with_many_products
def factorise(problems: list[Rows], l2: Array, with_fallback: bool) -> RidgeSolution:
    """Solves the first of the problems that has full rank, or else the last. It checks nothing."""
    problems = [(*lax.stop_gradient((X, Y)), axes) for X, Y, axes in problems]
    l2 = lax.stop_gradient(l2)
    quick = _by_cholesky(problems[0], l2)
    if not with_fallback:
        return quick

    def attempt(state: tuple[Array, RidgeSolution]) -> tuple[Array, RidgeSolution]:
        R, C = lax.switch(state[0], [partial(triangular_form, *rows) for rows in problems])
        found, has_full_rank = _by_qr(R, C, l2)
        return jnp.where(has_full_rank, np.int32(len(problems)), state[0] + 1), found

    first = jnp.where(jnp.isfinite(quick.weights).all(), np.int32(len(problems)), np.int32(0))
    return lax.while_loop(lambda state: state[0] < len(problems), attempt, (first, quick))[1]


def _by_cholesky(rows: Rows, l2: Array) -> RidgeSolution:
    gram, cross = cross_products(*rows)
    factor = factor_by_cholesky(gram, l2)
    return RidgeSolution(apply_inverse(factor, cross), factor, jnp.sqrt(jnp.diagonal(gram) + l2))


def _by_qr(R: Array, C: Array, l2: Array) -> tuple[RidgeSolution, Bool[Array, ""]]:
    factor, image, norms, has_full_rank = factor_by_qr(R, l2)
    W = matmul(factor, matmul(image.T, C))
    # Unlike a triangular solve, a product with an inverse needs a step of refinement.
    W += matmul(factor, matmul(image.T, C - matmul(R, W)) - matmul(factor.T, l2 * W))
    return RidgeSolution(W, factor, norms), has_full_rank


@with_many_products
def _solve_wide(X: Array, Y: Array, l2: Array, with_fallback: bool) -> Checked:
    """W = Xᵀα, where (XXᵀ + l2·I)α = Y."""

    def solve(X: Array, Y: Array, l2: Array) -> tuple[Array, Array, Array, Array]:
        factor = factor_by_cholesky(matmul(X, X.T), l2)
        alpha = apply_inverse(factor, Y)
        W = matmul(X.T, alpha)
        is_solved = closes_gap(as_is(X), as_is(Y), l2, W, alpha)
        quick, by_qr = (W, factor, is_solved, is_solved), partial(_wide_by_qr, X, Y, l2)
        return replace_if(~is_solved, quick, by_qr) if with_fallback else quick

    W, factor, is_solved, factor_is_sound = solve(*lax.stop_gradient((X, Y, l2)))
    alpha = as_zero_of(
        lambda alpha: matmul(X, matmul(X.T, alpha)) + l2 * alpha - Y,
        apply_inverse(factor, Y),
        lambda _, b: (apply_inverse(factor, b), factor_is_sound),
    )
    return with_derivative_of(W, matmul(X.T, alpha)), is_solved


def _wide_by_qr(X: Array, Y: Array, l2: Array) -> tuple[Array, Array, Array, Array]:
    """W, an inverse factor of XXᵀ + l2·I, and whether each is right.

    With X = RᵀQᵀ, a factor for R is blind to the scales of the samples, and one for Rᵀ to those of
    the features. The second checks the first, and takes over if that fails.
    """
    Q, R = row_space(X)
    norms = jnp.hypot(norm(X, axis=0), jnp.sqrt(l2))
    sources = norm(norms[:, None] * Q, axis=0)
    both = jnp.stack([R, R.T]), jnp.stack([0 * sources, sources])
    (dual, primal), images, *_ = lax.map(lambda x: factor_by_qr(x[0], l2, x[1]), both)
    inverses = jnp.stack([matmul(images[0], dual.T), matmul(primal, images[1].T)])
    first, second = matmul(Q, matmul(inverses, Y))
    factor = matmul(Q, primal)

    def check(W: Array) -> Array:
        return is_minimum(as_is(X), as_is(Y), l2, RidgeSolution(W, factor, norms), ())

    W, is_solved, is_first = _or_else(first, lambda: second, check)
    return W, dual, is_solved, is_first


def _or_else(
    first: T, second: Callable[[], T], check: Callable[[T], Array]
) -> tuple[T, Array, Array]:
    """`first` if it passes the check, and otherwise `second()`. As a loop, it compiles one check.

    Also returns whether the result passed, and whether it is the first.
    """

    def attempt(state: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        found, _, tries = state
        found = replace_if(tries > 0, found, second)
        return found, check(found), tries + 1

    start = first, jnp.array(False), jnp.int32(0)
    found, has_passed, tries = lax.while_loop(lambda s: ~s[1] & (s[2] < 2), attempt, start)
    return found, has_passed, tries == 1
