"""Jacobi's rotations for eigenvalues and singular values, with the batch axes last.

A round rotates each row of the top half with its partner in the bottom half, and then changes
partners as in a tournament (Brent and Luk 1985). After a sweep of n − 1 rounds every pair has met,
and every row is back in its place. If the sweeps run out, the results are NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jcs._src.kernels.factor.columnwise import positions, repeat
from jcs._src.linalg import abs2, power_of_two_scale, scale

MAX_SWEEPS = 64


class Rotation(NamedTuple):
    """One for each pair of rows. Cosines are kept as 1 − cos, so that small angles are not lost."""

    versine: Inexact[Array, "half 1 *batch"]
    sine: Inexact[Array, "half 1 *batch"]
    shift: Float[Array, "half 1 *batch"]  # what moves along the diagonal

    @classmethod
    def clearing(cls, top: Array, bottom: Array, off: Array, is_wanted: Array) -> "Rotation":
        """That which makes [[top, off], [off*, bottom]] diagonal, by the smaller angle."""
        size = jnp.where(is_wanted, jnp.abs(off), 1)
        gap = (bottom - top) / 2
        tangent = jnp.where(gap < 0, -size, size) / (jnp.abs(gap) + jnp.hypot(gap, size))
        tangent = jnp.where(is_wanted, tangent, 0)
        secant = jnp.sqrt(1 + tangent**2)
        versine = tangent**2 / (secant * (1 + secant))
        return cls(versine.astype(off.dtype), scale(off, tangent / secant / size), tangent * size)

    def __call__(self, A: Array) -> Array:
        top, bottom = jnp.split(A, 2)
        return jnp.concatenate(
            [
                top - (self.sine * bottom + self.versine * top),
                bottom + (self.sine.conj() * top - self.versine * bottom),
            ]
        )


# From a matrix, the next one, the rotation that made it, and whether each pair was settled already.
Round = Callable[[Array], tuple[Array, Rotation, Array]]


def diagonalise(A: Inexact[Array, "n n *batch"]) -> tuple[Array, Array]:
    """For a Hermitian A, a column of its eigenvalues in no order, and the unitary Vᴴ."""
    n, eps = len(A), float(jnp.finfo(A.dtype).eps)
    A, size = _prepared(A)
    half, row, column = len(A) // 2, positions(A, 0), positions(A, 1)

    def diagonal(A: Array) -> Array:
        return jnp.where(row == column, A.real, 0).sum(1, keepdims=True)

    def play(A: Array) -> tuple[Array, Rotation, Array]:
        top, bottom = jnp.split(diagonal(A), 2)
        off = jnp.where(column == row + half, A, 0)[:half].sum(1, keepdims=True)
        rotation = Rotation.clearing(top, bottom, off, jnp.abs(off) > eps / 16)
        A = rotation(rotation(A).swapaxes(0, 1).conj())
        # These entries are known more exactly than the rotation leaves them.
        moved = jnp.concatenate([top - rotation.shift, bottom + rotation.shift]).astype(A.dtype)
        A = jnp.where(row == column, moved, jnp.where(jnp.abs(row - column) == half, 0, A))
        return _next_partners(_next_partners(A, 0), 1), rotation, ~(jnp.abs(off) > eps)

    A, Vh = _sweep(play, A)
    return diagonal(A)[:n] * size, Vh[:n, :n]


def orthogonalise(A: Inexact[Array, "n n *batch"]) -> tuple[Array, Array]:
    """UᴴA and Uᴴ, for a unitary U that makes the rows orthogonal (Hestenes 1958)."""
    n, eps = len(A), float(jnp.finfo(A.dtype).eps)
    A, size = _prepared(A)

    def play(A: Array) -> tuple[Array, Rotation, Array]:
        x, y = jnp.split(A, 2)
        top, bottom, off = (z.sum(1, keepdims=True) for z in (abs2(x), abs2(y), x * y.conj()))
        is_rounding = jnp.minimum(top, bottom) <= (eps / 16) ** 2
        cosine = jnp.abs(off) / jnp.sqrt(jnp.where(is_rounding, jnp.inf, top * bottom))
        rotation = Rotation.clearing(top, bottom, off, cosine > eps)
        return _next_partners(rotation(A), 0), rotation, ~(cosine > (4 + n**0.5) * eps)

    A, Uh = _sweep(play, A)
    return scale(A[:n, :n], size), Uh[:n, :n]


def _prepared(A: Array) -> tuple[Array, Array]:
    """A at unit scale and of even order, and that scale. A row of zeros is never rotated."""
    size = power_of_two_scale(jnp.abs(A).max((0, 1), keepdims=True))
    return jnp.pad(scale(A, 1 / size), [(0, len(A) % 2)] * 2 + [(0, 0)] * (A.ndim - 2)), size


def _sweep(play: Round, A: Array) -> tuple[Array, Array]:
    """Plays until a whole sweep finds every pair settled. Gives the product of rotations too."""

    def one_round(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, product, was_settled = state
        A, rotation, is_settled = play(A)
        return A, _next_partners(rotation(product), 0), was_settled & is_settled

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, A, product, is_settled = state
        return count + 1, *repeat(len(A) - 1, one_round, (A, product, jnp.ones_like(is_settled)))

    identity = jnp.broadcast_to(positions(A, 0) == positions(A, 1), A.shape).astype(A.dtype)
    start = jnp.int32(0), A, identity, jnp.zeros_like(A[: len(A) // 2, :1], bool)
    _, last, product, is_settled = lax.while_loop(
        lambda state: (state[0] < MAX_SWEEPS) & ~state[-1].all(), sweep, start
    )
    is_good = is_settled.all(0, keepdims=True) & jnp.isfinite(A).all((0, 1), keepdims=True)
    return jnp.where(is_good, last, jnp.nan), jnp.where(is_good, product, jnp.nan)


def _next_partners(A: Array, axis: int) -> Array:
    """The first row stays, and the others move one place round the ring of the two halves."""
    half = A.shape[axis] // 2
    if half == 1:
        return A
    spans = (0, 1), (half, half + 1), (1, half - 1), (half + 1, 2 * half), (half - 1, half)
    return jnp.concatenate([lax.slice_in_dim(A, *span, axis=axis) for span in spans], axis)
