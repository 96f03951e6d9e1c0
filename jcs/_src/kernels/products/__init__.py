"""Small and lopsided products, written in the forms that XLA compiles well."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float, Inexact

from jcs._src.kernels.runtime.op import Deferred
from jcs._src.kernels.runtime.target import Target
from jcs._src.linalg import matmul

SERIAL_ROWS = 2**8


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
    if len(A) > SERIAL_ROWS and 1 in (A.shape[1], B.shape[1]):
        return weighted_sum_op(A, B)
    return _inner(A, B)


def _inner(A: Array, B: Array) -> Array:
    if A.shape[1] <= B.shape[1]:
        return matmul(A.T, B)
    return lax.optimization_barrier(matmul(B.T, A)).T


def _weighted_sum(A: Array, B: Array, *, target: Target) -> Array:
    """With one column, a CPU's product adds row after row. A reduction is as quick, and a tree."""
    return (A * B).sum(0).reshape(A.shape[1], B.shape[1])


def _batch(operands: Any, axes: Any) -> tuple[Array, int]:
    return jax.vmap(_inner, tuple(axes))(*operands), 0


weighted_sum_op = Deferred("weighted_sum", _weighted_sum)
weighted_sum_op.def_vmap(_batch)
weighted_sum_op.def_partials(lambda dA, _, B: _inner(dA, B), lambda dB, A, _: _inner(A, dB))
