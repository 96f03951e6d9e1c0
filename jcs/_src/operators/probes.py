"""What a few products with arbitrary vectors show of an operator."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jcs._src.checks import common_dtype, real_dtype
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import full_precision, matmul, norm, reciprocal
from jcs._src.operators.base import Operator
from jcs._src.sharding import jit_on_any_mesh

PROBES = 4
NORM_PROBES = 32
NOT_FINITE = -1
NEVER_ROUNDING = 0.01  # a relative difference between two products


def patternless(count: int, length: int, dtype: DTypeLike) -> Inexact[Array, "count length"]:
    """Vectors that are as good as random to a matrix, and far quicker to compile."""
    places = jnp.arange(count * length, dtype=real_dtype(dtype))
    return jnp.sin(places**1.5 + 1).reshape(count, length).astype(dtype)


def long_column_norm(A: Operator) -> Float[Array, ""]:
    """The norm of one of the longest columns, or NaN if any column is not finite."""
    sizes = norm(A._rmatvec(patternless(PROBES, A.shape[0], A.dtype)), axis=0)
    return norm(A._atoms(sizes.argmax(keepdims=True).astype(jnp.int32))[0]) + 0 * sizes.max()


def rough_column_norms(A: Operator) -> Float[Array, " n"]:
    """The norms of the columns, to about an eighth, from a few products with random signs.

    Those near the middle are drawn together, by the share of their spread that is due to chance.
    """
    m, n = A.shape

    def add(norms: Array, turn: Array) -> tuple[Array, None]:
        bits = jnp.arange(m, dtype=jnp.uint32) * NORM_PROBES + turn + 1
        for odd in (0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ bits >> 15) * jnp.uint32(odd)
        signs = jnp.where(bits >> 31 == 1, 1, -1).astype(A.dtype)
        return jnp.hypot(norms, jnp.abs(A._rmatvec(signs[None])[0])), None

    turns = jnp.arange(NORM_PROBES, dtype=jnp.uint32)
    norms = lax.scan(add, jnp.zeros(n, real_dtype(A.dtype)), turns)[0] / NORM_PROBES**0.5
    chance = (2 * NORM_PROBES) ** -0.5  # the deviation of each logarithm
    offsets = jnp.log(norms) - jnp.log(norms).mean(where=norms > 0)
    is_near = jnp.abs(offsets) < 5 * chance
    pull = chance**2 / jnp.maximum((offsets**2).mean(where=is_near), chance**2)
    return jnp.where(is_near, norms * jnp.exp(-pull * offsets), norms)


def affordable_column_norms(A: Operator) -> Float[Array, " n"]:
    """`A.column_norms()`, or rough ones where those would take very many products."""
    is_cheap = A._has_cheap_norms or min(A.shape) <= 8 * NORM_PROBES
    return A.column_norms() if is_cheap else rough_column_norms(A)


@jit
def adjoint_error(key: PRNGKeyArray, A: Operator) -> tuple[Array, Array]:
    """The relative difference between ⟨Ax, y⟩ and ⟨x, Aᴴy⟩, and the ratio of their sizes."""
    X, Y = _draw(key, A)
    left, right = _inner(A @ X, Y), _inner(X, A.H @ Y)
    return _difference(left, right), norm(right) * reciprocal(norm(left))


@jit_on_any_mesh
def adjoint_fault(A: Operator) -> Float[Array, ""]:
    """That difference where it is more than the rounding that A itself shows, and otherwise 0.

    Only real parts are compared, which is enough, and holds for maps linear over the reals alone.
    It is `NOT_FINITE` if A's own product is.
    """

    def products(B: Operator, X: Array) -> tuple[Array, Array]:
        images = B @ jnp.hstack([X, 0.6 * X[:, :1] + 0.8 * X[:, 1:2]])
        return images[:, :-1], _difference(images[:, -1], 0.6 * images[:, 0] + 0.8 * images[:, 1])

    X, Y = _draw(jax.random.key(0), A)
    with full_precision():
        (forward, rounding), (back, more_rounding) = products(A, X), products(A.H, Y)
    difference = _difference(_inner(forward, Y).real, _inner(X, back).real)
    least = max(float(jnp.finfo(X.dtype).eps) ** 0.5, 1e-6)  # its constants may be float32
    is_right = difference <= jnp.clip(32 * (rounding + more_rounding), least, NEVER_ROUNDING)
    return jnp.where(jnp.isfinite(forward).all(), jnp.where(is_right, 0, difference), NOT_FINITE)


def _draw(key: PRNGKeyArray, A: Operator) -> tuple[Array, Array]:
    pairs = zip(jax.random.split(key), A.shape, strict=True)
    Y, X = (jax.random.normal(key, (side, PROBES), common_dtype(A.dtype)) for key, side in pairs)
    return X, Y


def _inner(X: Array, Y: Array) -> Array:
    return matmul(X.T.conj(), Y).ravel()


def _difference(left: Array, right: Array) -> Array:
    return norm(left - right) * reciprocal(jnp.maximum(norm(left), norm(right)))
