"""Small and lopsided products, written in the forms that XLA compiles well."""

from jax import lax
from jaxtyping import Array, Float, Inexact

from jcs._src.linalg import matmul


def combine(weights: Inexact[Array, " w"], rows: Inexact[Array, "w m"]) -> Inexact[Array, " m"]:
    """Σ weights[i] · rows[i]."""
    if rows.size > 2**12:
        return matmul(weights, rows)
    return (weights[:, None] * rows).sum(0)  # fuses with its neighbours, unlike a product


def overlaps(rows: Inexact[Array, "w m"], vector: Inexact[Array, " m"]) -> Inexact[Array, " w"]:
    """The inner products ⟨rows[i], vector⟩."""
    if rows.size > 2**12:
        return matmul(vector.conj(), rows.T).conj()
    return (rows.conj() * vector[None]).sum(1)


def inner(A: Float[Array, "rows a"], B: Float[Array, "rows b"]) -> Float[Array, "a b"]:
    """AᵀB. On CPU the left factor is copied to transpose it, so the narrower one goes there."""
    if A.shape[1] <= B.shape[1]:
        return matmul(A.T, B)
    return lax.optimization_barrier(matmul(B.T, A)).T
