"""Direct solvers for min ‖XW − Y‖² + l2‖W‖², which take the shortest W if there are many.

Each finds a *root*: a matrix F with FFᵀ = (XᵀX + l2·I)⁺. Cholesky's is quick, but squares the
condition number, so QR takes over where that costs digits, and the SVD where rank is lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jcs._src.linalg import matmul, norm, reciprocal
from jcs._src.sharding import Axes
from jcs._src.solvers.rows import Centred, as_is, cross_products, triangular_form

T = TypeVar("T")

MAX_GRAM_CONDITION = 2**12  # the normal equations may cost this factor in accuracy


class Solution(NamedTuple):
    weights: Float[Array, "p q"]
    root: Float[Array, "p p"]
    has_full_rank: Bool[Array, ""]


def solve_dense(X: Float[Array, "n p"], Y: Float[Array, "n q"], l2: Array) -> Float[Array, "p q"]:
    """The weights, from a square matrix of order min(n, p)."""
    if len(X) < X.shape[1]:
        return _solve_wide(X, Y, l2)
    return solve_tall(as_is(X), as_is(Y), l2, ())


def solve_tall(X: Centred, Y: Centred, l2: Array, axes: Axes) -> Float[Array, "p q"]:
    """The weights, from p×p summaries of the rows on all devices."""
    W, root, _ = factorise(*lax.stop_gradient((X, Y, l2)), axes)

    def gradient(W: Array) -> Array:
        gram, cross = cross_products(X, Y, axes)
        return matmul(gram, W) - cross + l2 * W

    return as_root_of(gradient, W, lambda _, b: _apply_inverse(root, b))


def factorise(X: Centred, Y: Centred, l2: Array, axes: Axes) -> Solution:
    gram, cross = cross_products(X, Y, axes)
    root, is_accurate = _cholesky_root(gram, l2)
    quick = Solution(_apply_inverse(root, cross), root, jnp.array(True))

    def careful() -> Solution:
        R, C = triangular_form(X, Y, axes)
        root, image, has_full_rank = _orthogonal_root(R, l2)
        return Solution(matmul(root, matmul(image.T, C)), root, has_full_rank)

    return replace_if(~(is_accurate & jnp.isfinite(quick.weights).all()), quick, careful)


def replace_if(condition: Bool[Array, ""], value: T, compute: Callable[[], T]) -> T:
    """`compute()` if `condition` holds, and `value` otherwise.

    Under `vmap`, `lax.cond` always runs both branches, but a loop runs only if some case needs it.
    """

    def once(_: Any) -> tuple[Array, T]:
        return jnp.array(False), compute()

    return lax.while_loop(lambda state: state[0], once, (condition, value))[1]


def as_root_of(
    equation: Callable[[Array], Array], value: Array, solve: Callable[[Any, Array], Array]
) -> Array:
    """`value`, differentiated as the zero of `equation`, whose symmetric Jacobian `solve` inverts."""
    return lax.custom_root(
        equation,
        value,
        lambda _, value: value,
        lambda jacobian, b: lax.custom_linear_solve(jacobian, b, solve, symmetric=True),
    )


def _solve_wide(X: Array, Y: Array, l2: Array) -> Array:
    """W = Xᵀα, where (XXᵀ + l2·I)α = Y."""

    def solve(X: Array, Y: Array, l2: Array) -> tuple[Array, Array]:
        root, is_accurate = _cholesky_root(matmul(X, X.T), l2)
        W = matmul(X.T, _apply_inverse(root, Y))

        def careful() -> tuple[Array, Array]:
            Q, R = jnp.linalg.qr(X.T)
            root, image, _ = _orthogonal_root(R, l2)
            return matmul(Q, matmul(image, matmul(root.T, Y))), root

        return replace_if(~(is_accurate & jnp.isfinite(W).all()), (W, root), careful)

    W, root = solve(*lax.stop_gradient((X, Y, l2)))
    alpha = as_root_of(
        lambda alpha: matmul(X, matmul(X.T, alpha)) + l2 * alpha - Y,
        _apply_inverse(root, Y),
        lambda _, b: _apply_inverse(root, b),
    )
    return _with_derivative_of(W, matmul(X.T, alpha))


@jax.custom_jvp
def _with_derivative_of(value: Array, formula: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


def _apply_inverse(root: Array, b: Array) -> Array:
    return matmul(root, matmul(root.T, b))


def _cholesky_root(gram: Array, l2: Array) -> tuple[Array, Bool[Array, ""]]:
    """The root, and whether it is accurate. Columns are scaled alike, so units do not matter."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    diagonal = jnp.diagonal(gram) + l2
    scales = lax.rsqrt(diagonal)
    gram = (gram + l2 * identity) * scales[:, None] * scales[None]
    lower = lax.linalg.cholesky(gram, symmetrize_input=False)
    inverse = solve_triangular(lower, identity, lower=True).T
    condition = _spectral_norm(gram) * _spectral_norm(inverse) ** 2
    has_underflow = diagonal.min() < jnp.finfo(gram.dtype).tiny ** 0.5
    return scales[:, None] * inverse, (condition <= MAX_GRAM_CONDITION) & ~has_underflow


def _orthogonal_root(R: Array, l2: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """A root F for the square matrix R, the product RF, and whether R and l2 leave full rank."""
    p, identity = len(R), jnp.eye(len(R), dtype=R.dtype)
    stacked = jnp.concatenate([R, jnp.sqrt(l2) * identity])
    norms = norm(stacked, axis=0)
    scales = reciprocal(jnp.where(norms > 0, norms, norms.max()))[:, None]
    Q, upper = jnp.linalg.qr(stacked * scales.T)
    inverse = solve_triangular(upper, identity)
    noise = jnp.finfo(R.dtype).eps * (8 + p**0.5)

    def truncated() -> tuple[Array, Array, Array]:
        U, sigma, Vt = jnp.linalg.svd(jnp.nan_to_num(upper, posinf=0, neginf=0))
        # From the smallest up, so that the QR below meets the null vectors first.
        U, sigma, V = U[:, ::-1], sigma[None, ::-1], Vt[::-1].T
        is_kept = sigma > noise * sigma.max()
        inverse, null = jnp.where(is_kept, V * reciprocal(sigma), 0), jnp.where(is_kept, 0, V)
        # That is shortest in scaled units. Moving along the null space makes it so in the user's.
        null = jnp.where(norm(null)[:, None] > noise, null, 0)
        basis = jnp.where(is_kept, 0, jnp.linalg.qr(scales * null)[0])
        excess = matmul(basis, matmul(basis.T, scales * inverse)) * reciprocal(scales)
        inverse -= matmul(null, matmul(null.T, excess))
        return inverse, matmul(Q[:p], jnp.where(is_kept, U, 0)), is_kept.all()

    is_regular = _spectral_norm(upper) * _spectral_norm(inverse) < 0.25 / noise
    needs_svd = ~is_regular & jnp.isfinite(upper).all()
    inverse, image, full = replace_if(needs_svd, (inverse, Q[:p], jnp.array(True)), truncated)
    return scales * inverse, image, full


def _spectral_norm(M: Array) -> Array:
    """An estimate of ‖M‖₂, by a step of power iteration from the longest row."""
    row = M[jnp.argmax((M * M).sum(1))]
    return jnp.sqrt(jnp.square(matmul(M, row)).sum() / jnp.square(row).sum())
