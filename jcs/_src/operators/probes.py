"""Comparing an operator's two products on random vectors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jcs._src.checks import common_dtype
from jcs._src.kernels.programs import jit
from jcs._src.linalg import matmul, norm, reciprocal
from jcs._src.operators.base import Operator

PROBES = 4


@jit
def adjoint_error(key: PRNGKeyArray, A: Operator) -> tuple[Array, Array]:
    """The relative difference between ⟨Ax, y⟩ and ⟨x, Aᴴy⟩, and the ratio of their sizes."""
    pairs = zip(jax.random.split(key), A.shape, strict=True)
    Y, X = (jax.random.normal(key, (side, PROBES), common_dtype(A.dtype)) for key, side in pairs)
    left, right = matmul((A @ X).T.conj(), Y).ravel(), matmul(X.T.conj(), A.H @ Y).ravel()
    larger = jnp.maximum(norm(left), norm(right))
    return norm(left - right) * reciprocal(larger), norm(right) * reciprocal(norm(left))
