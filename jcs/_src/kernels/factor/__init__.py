"""Factorising a matrix, and solving with its factors."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float, Inexact

from jcs._src.kernels.op import Op

MAX_CPU_ORDER = 1024  # the kernel factorises on one thread


def cholesky(A: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower triangle L with LLᴴ = A, or NaN if there is none."""
    return lax.linalg.cholesky(A, symmetrize_input=False)


def inverse_cholesky(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹, for the lower triangle L with LLᵀ = A. It is not finite if there is no such L."""
    return inverse_cholesky_op(A)


def solve_triangular(T: Array, b: Array, *, lower: bool = False, transposed: bool = False) -> Array:
    """T⁻¹b, or T⁻ᵀb, for a vector or a matrix b."""
    return jax.scipy.linalg.solve_triangular(T, b, trans=int(transposed), lower=lower)


def solve_cholesky(L: Array, b: Array) -> Array:
    """(LLᴴ)⁻¹b."""
    return jax.scipy.linalg.cho_solve((L, True), b)


def qr(A: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m r"], Inexact[Array, "r n"]]:
    return jnp.linalg.qr(A)


def svd(A: Inexact[Array, "m n"]) -> tuple[Array, Array, Array]:
    """U, the min(m, n) singular values from the largest down, and Vᴴ."""
    return lax.linalg.svd(A, full_matrices=False, compute_uv=True)


def eigh(A: Inexact[Array, "*batch n n"]) -> tuple[Array, Array]:
    """The eigenvalues of a Hermitian matrix from the lowest up, and a column for each."""
    return jnp.linalg.eigh(A)


def eigvalsh(A: Inexact[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    return jnp.linalg.eigvalsh(A)


def _inverse_cholesky(A: Array, **_: Any) -> Array:
    return solve_triangular(cholesky(A), jnp.eye(len(A), dtype=A.dtype), lower=True)


inverse_cholesky_op = Op("inverse_cholesky", _inverse_cholesky)
inverse_cholesky_op.implement("cpu", supports=lambda A, **_: A.shape[1] <= MAX_CPU_ORDER)
