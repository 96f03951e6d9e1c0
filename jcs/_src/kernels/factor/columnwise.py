"""Factorisations as loops over columns, each turn of which fuses into a few passes.

The batch axes come last, so that neighbouring lanes do the same work on different matrices.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int32

from jcs._src.linalg import abs2, power_of_two_scale, scale


def cholesky(A: Inexact[Array, "m n *batch"], first: Any = 0) -> Inexact[Array, "m n *batch"]:
    """The columns of L, for columns of A whose diagonal starts in row `first`."""
    row, column = positions(A, 0), positions(A, 1)

    def eliminate(j: Array, A: Array) -> Array:
        entries = _at(A, j, 1)
        pivot = _at(entries, first + j, 0).real
        root = jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        entries = jnp.where(row >= first + j, entries / root.astype(A.dtype), 0)
        across = lax.dynamic_slice_in_dim(entries, first, A.shape[1]).swapaxes(0, 1).conj()
        return jnp.where(column > j, A - entries * across, jnp.where(column == j, entries, A))

    return repeat(A.shape[1], eliminate, A)


def solve_triangular(
    T: Inexact[Array, "n n *batch"], b: Inexact[Array, "n k *batch"], lower: bool, transposed: bool
) -> Inexact[Array, "n k *batch"]:
    T, is_forward = T.swapaxes(0, 1) if transposed else T, lower != transposed
    row = positions(T, 0)

    def substitute(turn: Array, b: Array) -> Array:
        j = turn if is_forward else len(T) - 1 - turn
        entries = _at(T, j, 1)
        x = _at(b, j, 0) / _at(entries, j, 0)
        is_pending = row > j if is_forward else row < j
        return jnp.where(is_pending, b - entries * x, jnp.where(row == j, x, b))

    return repeat(len(T), substitute, b)


def qr(A: Inexact[Array, "m n *batch"]) -> tuple[Array, Array]:
    n = A.shape[1]
    packed, taus = householder(A)
    V, R = unpack(packed)

    def reflect(turn: Array, Q: Array) -> Array:
        return _reflected(Q, _at(V, n - 1 - turn, 1), _at(taus, n - 1 - turn, 1))

    identity = jnp.broadcast_to(positions(A, 0) == positions(A, 1), A.shape).astype(A.dtype)
    return repeat(n, reflect, identity), R[:n]


def householder(A: Inexact[Array, "m n *batch"], first: Any = 0) -> tuple[Array, Array]:
    """Clears A below a diagonal that starts in row `first`, by reflections I − τvvᴴ.

    As in LAPACK, this gives R with each v stored below its diagonal, and a row of the τ.
    """
    row, column = positions(A, 0), positions(A, 1)

    def clear(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        A, taus = state
        entries, k = _at(A, j, 1), first + j
        x = jnp.where(row >= k, entries, 0)
        size = power_of_two_scale(jnp.abs(x).max(0, keepdims=True))
        x = scale(x, 1 / size)
        head, length = _at(x, k, 0), jnp.sqrt(abs2(x).sum(0, keepdims=True))
        image = jnp.where(head.real < 0, length, -length).astype(A.dtype)
        is_clear = ((x == 0) | (row == k)).all(0, keepdims=True) & (head.imag == 0)
        tau = jnp.where(is_clear, 0, 1 - head / jnp.where(is_clear, 1, image))
        v = jnp.where(row == k, 1, x / jnp.where(is_clear, 1, head - image))
        pivot = scale(jnp.where(is_clear, head, image), size)
        entries = jnp.where(row < k, entries, jnp.where(row == k, pivot, v))
        A = jnp.where(column > j, _reflected(A, v, tau.conj()), jnp.where(column == j, entries, A))
        return A, jnp.where(column == j, tau, taus)

    return repeat(A.shape[1], clear, (A, jnp.zeros_like(A[:1])))


def unpack(packed: Array, first: Any = 0) -> tuple[Array, Array]:
    """The vectors v and the triangle R of `householder`."""
    depth = positions(packed, 0) - positions(packed, 1) - first
    V = jnp.where(depth > 0, packed, (depth == 0).astype(packed.dtype))
    return V, jnp.where(depth > 0, 0, packed)


def positions(A: Array, axis: int) -> Int32[Array, "..."]:
    """The indices along `axis`, shaped to broadcast against A."""
    shape = [size if i == axis else 1 for i, size in enumerate(A.shape)]
    return lax.broadcasted_iota(jnp.int32, shape, axis)


def repeat(count: int, step: Any, state: Any) -> Any:
    """`fori_loop`, with a 32-bit counter even under x64."""
    start = jnp.int32(0), state
    (_, end), _ = lax.scan(lambda c, _: ((c[0] + 1, step(*c)), None), start, length=count)
    return end


def _reflected(A: Array, v: Array, tau: Array) -> Array:
    return A - v * (tau * (v.conj() * A).sum(0, keepdims=True))


def _at(A: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(A, index, 1, axis, allow_negative_indices=False)
