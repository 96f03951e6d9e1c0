"""What a few products with arbitrary vectors show of an operator."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jcs._src.checks import common_dtype, real_dtype
from jcs._src.kernels.programs import jit
from jcs._src.linalg import matmul, norm, reciprocal
from jcs._src.operators.base import Operator

PROBES = 4


def patternless(count: int, length: int, dtype: DTypeLike) -> Inexact[Array, "count length"]:
    """Vectors that are as good as random to a matrix, and far quicker to compile."""
    places = jnp.arange(count * length, dtype=real_dtype(dtype))
    return jnp.sin(places**1.5 + 1).reshape(count, length).astype(dtype)


def long_column_norm(A: Operator) -> Float[Array, ""]:
    """The norm of one of the longest columns, or NaN if any column is not finite."""
    sizes = norm(A._rmatvec(patternless(PROBES, A.shape[0], A.dtype)), axis=0)
    return norm(A._atoms(sizes.argmax(keepdims=True).astype(jnp.int32))[0]) + 0 * sizes.max()


@jit
def adjoint_error(key: PRNGKeyArray, A: Operator) -> tuple[Array, Array]:
    """The relative difference between ⟨Ax, y⟩ and ⟨x, Aᴴy⟩, and the ratio of their sizes."""
    pairs = zip(jax.random.split(key), A.shape, strict=True)
    Y, X = (jax.random.normal(key, (side, PROBES), common_dtype(A.dtype)) for key, side in pairs)
    left, right = matmul((A @ X).T.conj(), Y).ravel(), matmul(X.T.conj(), A.H @ Y).ravel()
    larger = jnp.maximum(norm(left), norm(right))
    return norm(left - right) * reciprocal(larger), norm(right) * reciprocal(norm(left))
