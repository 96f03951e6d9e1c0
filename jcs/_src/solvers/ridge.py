"""Direct solvers for min ‖XW − Y‖² + l2‖W‖², which take the shortest W if there are many.

Each finds a *root*: a matrix F with FFᵀ = (XᵀX + l2·I)⁺. Cholesky's is quick, but squares the
condition number, so QR takes over where that costs digits, and the SVD where rank is lost.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jcs._src.checks import is_traced
from jcs._src.kernels.factor import inverse_cholesky, qr, solve_triangular, svd
from jcs._src.kernels.loops import replace_if
from jcs._src.linalg import matmul, norm, reciprocal
from jcs._src.sharding import Axes
from jcs._src.solvers.rows import Centred, as_is, cross_products, triangular_form
from jcs._src.status import Status

T = TypeVar("T")

MAX_GRAM_CONDITION = 2**12  # the normal equations may cost this factor in accuracy


class Solution(NamedTuple):
    weights: Float[Array, "p q"]
    root: Float[Array, "p p"]


def hopefully(fit: Callable[..., T], *args: Any) -> T:
    """`fit(*args, careful=True)`, which an eager call first tries without the care.

    The fall-backs take five times as long to compile as the rest, and are seldom needed. Without
    them, a solver that does need them gives NaN, and so the status NONFINITE.
    """
    if not any(map(is_traced, jax.tree.leaves(args))):
        model: Any = fit(*args, careful=False)
        if not is_traced(model.status) and np.asarray(model.status) != Status.NONFINITE:
            return model
    return fit(*args, careful=True)


def solve_dense(
    X: Float[Array, "n p"], Y: Float[Array, "n q"], l2: Array, careful: bool
) -> Float[Array, "p q"]:
    """The weights, from a square matrix of order min(n, p)."""
    if len(X) < X.shape[1]:
        return _solve_wide(X, Y, l2, careful)
    return solve_tall(as_is(X), as_is(Y), l2, (), careful)


def solve_tall(X: Centred, Y: Centred, l2: Array, axes: Axes, careful: bool) -> Float[Array, "p q"]:
    """The weights, from p×p summaries of the rows on all devices."""
    W, root = factorise([(X, Y, axes)], l2, careful)

    def gradient(W: Array) -> Array:
        gram, cross = cross_products(X, Y, axes)
        return matmul(gram, W) - cross + l2 * W

    return as_root_of(gradient, W, lambda _, b: apply_inverse(root, b))


def factorise(problems: list[tuple[Centred, Centred, Axes]], l2: Array, careful: bool) -> Solution:
    """Solves the first of the problems that has full rank, or else the last."""
    problems = [(*lax.stop_gradient((X, Y)), axes) for X, Y, axes in problems]
    l2 = lax.stop_gradient(l2)
    gram, cross = cross_products(*problems[0])
    root = cholesky_root(gram, l2)
    quick = Solution(apply_inverse(root, cross), root)
    if not careful:
        return quick

    def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        R, C = lax.switch(state[0], [partial(triangular_form, *problem) for problem in problems])
        root, image, has_full_rank = _orthogonal_root(R, l2)
        following = jnp.where(has_full_rank, np.int32(len(problems)), state[0] + 1)
        return following, Solution(matmul(root, matmul(image.T, C)), root)

    first = jnp.where(jnp.isfinite(quick.weights).all(), np.int32(len(problems)), np.int32(0))
    return lax.while_loop(lambda state: state[0] < len(problems), attempt, (first, quick))[1]


def as_root_of(
    equation: Callable[[Array], Array], value: Array, solve: Callable[[Any, Array], Array]
) -> Array:
    """`value`, differentiated as a zero of `equation`. `solve` inverts its symmetric Jacobian."""
    return lax.custom_root(
        equation,
        value,
        lambda _, value: value,
        lambda jacobian, b: lax.custom_linear_solve(jacobian, b, solve, symmetric=True),
    )


def _solve_wide(X: Array, Y: Array, l2: Array, careful: bool) -> Array:
    """W = Xᵀα, where (XXᵀ + l2·I)α = Y."""

    def solve(X: Array, Y: Array, l2: Array) -> tuple[Array, Array]:
        def by_qr() -> tuple[Array, Array]:
            Q, R = qr(X.T)
            root, image, _ = _orthogonal_root(R, l2)
            return matmul(Q, matmul(image, matmul(root.T, Y))), root

        root = cholesky_root(matmul(X, X.T), l2)
        W = matmul(X.T, apply_inverse(root, Y))
        return replace_if(~jnp.isfinite(W).all(), (W, root), by_qr) if careful else (W, root)

    W, root = solve(*lax.stop_gradient((X, Y, l2)))
    alpha = as_root_of(
        lambda alpha: matmul(X, matmul(X.T, alpha)) + l2 * alpha - Y,
        apply_inverse(root, Y),
        lambda _, b: apply_inverse(root, b),
    )
    return _with_derivative_of(W, matmul(X.T, alpha))


@jax.custom_jvp
def _with_derivative_of(value: Array, formula: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


def apply_inverse(root: Array, b: Array) -> Array:
    return matmul(root, matmul(root.T, b))


def cholesky_root(gram: Array, l2: Array) -> Array:
    """The root, or NaN if it would be inaccurate. The units of the columns do not matter."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    diagonal = jnp.diagonal(gram) + l2
    scales = lax.rsqrt(diagonal)
    gram = (gram + l2 * identity) * scales[:, None] * scales[None]
    inverse = inverse_cholesky(gram).T
    # A step of power iteration each way estimates the extreme eigenvalues.
    probes = jnp.asarray(
        np.random.default_rng(0).standard_normal((len(gram), 8)).astype(gram.dtype)
    )
    largest = jnp.sqrt(_growth(gram, matmul(gram, probes)))
    condition = largest * _growth(inverse.T, apply_inverse(inverse, probes))
    has_underflow = diagonal.min() < jnp.finfo(gram.dtype).tiny ** 0.5
    is_accurate = (condition <= MAX_GRAM_CONDITION) & ~has_underflow
    return jnp.where(is_accurate, scales[:, None] * inverse, jnp.nan)


def _orthogonal_root(R: Array, l2: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """A root F for the square matrix R, the product RF, and whether R and l2 leave full rank."""
    p, identity = len(R), jnp.eye(len(R), dtype=R.dtype)
    stacked = jnp.concatenate([R, jnp.sqrt(l2) * identity])
    norms = norm(stacked, axis=0)
    scales = reciprocal(jnp.where(norms > 0, norms, norms.max()))[:, None]
    Q, upper = qr(stacked * scales.T)
    inverse = solve_triangular(upper, identity)
    noise = jnp.finfo(R.dtype).eps * (8 + p**0.5)

    def truncated() -> tuple[Array, Array, Array]:
        U, sigma, Vt = svd(jnp.nan_to_num(upper, posinf=0, neginf=0))
        # From the smallest up, so that the QR below meets the null vectors first.
        U, sigma, V = U[:, ::-1], sigma[None, ::-1], Vt[::-1].T
        is_kept = sigma > noise * sigma.max()
        inverse, null = jnp.where(is_kept, V * reciprocal(sigma), 0), jnp.where(is_kept, 0, V)
        # That is shortest in scaled units. Moving along the null space makes it so in the user's.
        null = jnp.where((null * null).sum(1, keepdims=True) > noise**2, null, 0)
        basis = jnp.where(is_kept, 0, qr(scales * null)[0])
        excess = matmul(basis, matmul(basis.T, scales * inverse)) * reciprocal(scales)
        inverse -= matmul(null, matmul(null.T, excess))
        return inverse, matmul(Q[:p], jnp.where(is_kept, U, 0)), is_kept.all()

    is_regular = p * jnp.square(noise * inverse).sum() < 1  # by Frobenius norms
    needs_svd = ~is_regular & jnp.isfinite(upper).all()
    inverse, image, full = replace_if(needs_svd, (inverse, Q[:p], jnp.array(True)), truncated)
    return scales * inverse, image, full


def _growth(M: Array, probes: Array) -> Array:
    """The square of how much M stretches the probes."""
    return jnp.square(matmul(M, probes)).sum() / jnp.square(probes).sum()
