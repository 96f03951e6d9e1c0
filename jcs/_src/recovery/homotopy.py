"""Following the minimiser of ½‖y − Ax‖² + λ‖x‖₁ as λ falls (Efron et al. 2004).

Between two knots the support and its signs are fixed, and everything is linear in λ: the
coefficients are fit − λ·drift, and the correlations with the residual are rest + λ·slope. Both
are computed afresh on each segment, so errors do not pile up, ties are segments of length zero,
and a column in the span of the support has rest = 0 and never enters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jcs._src.kernels.factor import solve_triangular
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.select import argmax
from jcs._src.linalg import matmul, norm, reciprocal, safe_sqrt
from jcs._src.operators.base import Operator
from jcs._src.recovery.active_set import ActiveSet, empty_set
from jcs._src.recovery.algorithm import SearchResult
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.equations import Factors
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal, length
from jcs._src.recovery.warm_start import warm_start


class Knot(NamedTuple):
    """A point on the path. λ is in units of the largest column norm."""

    active: ActiveSet
    signed_weights: Float[
        Array, " w"
    ]  # the sign of each coefficient, times its weight in the penalty
    penalty: Scalar
    boundary: Index  # the column that enters or leaves here, or n if the path ended between knots
    steps: Index
    arrived: Flag  # at the penalty or the noise level asked for
    is_blocked: Flag  # a column should enter, but has no room or is dependent

    @classmethod
    def first(cls, signal: Signal, width: int) -> "Knot":
        active = empty_set(signal, max(width, 1))
        above = 2 * length(signal.y)  # no correlation is so large
        no, zeros = jnp.bool_(False), jnp.zeros_like(active.coordinates)
        return cls(active, zeros, above, jnp.int32(signal.D.n), jnp.int32(0), no, no)

    @property
    def goes_on(self) -> Flag:
        return ~self.arrived & ~self.is_blocked

    @property
    def direction(self) -> Float[Array, " w"]:
        """How the residual grows with λ, in the active set's coordinates."""
        return overlaps(self.active.inverse_factor, self.signed_weights)

    def solution(self, signal: Signal) -> tuple[Array, Scalar]:
        """The coefficients and the residual norm."""
        values, residual_norm = self.active.solution(signal, self.penalty * self.direction)
        is_inside = (values * self.signed_weights > 0) & (self.active.indices != self.boundary)
        return jnp.where(is_inside, values, 0), residual_norm


def advance(
    signal: Signal,
    knot: Knot,
    k: Index,
    *,
    penalty: Scalar | None = None,
    noise: Scalar | None = None,
) -> Knot:
    """Moves to the next knot, or to the given penalty or residual norm if that comes first."""
    D, active, direction = signal.D, knot.active, knot.direction
    weights = _weights(D)

    def crossing(gap: Array, rate: Array) -> Array:
        """The λ at which λ·rate falls to `gap`, or −1 if that takes until λ = 0."""
        at = jnp.where(knot.penalty * rate > gap, gap / rate, knot.penalty)
        return jnp.where(gap > signal.negligible / 4, at, -1)

    rest, slope = active.correlations(signal), active.correlate(signal, direction)
    entries = D.excluding(crossing(jnp.abs(rest), weights - jnp.sign(rest) * slope), active.indices)
    signs = jnp.sign(knot.signed_weights)
    exits = crossing(-signs * active.values, -signs * combine(direction, active.inverse_factor))
    column, slot = argmax(entries), argmax(exits)
    event = jnp.maximum(entries[column], exits[slot])

    goal = jnp.zeros_like(event) if penalty is None else penalty * reciprocal(D.norms.max())
    if noise is not None:
        spare = noise**2 - active.residual_norm(signal) ** 2
        goal = jnp.where(spare >= 0, jnp.sqrt(spare) / jnp.maximum(length(direction), 1e-30), 0)
    arrived = ~(event > goal)
    leaves = ~arrived & (exits[slot] >= entries[column])
    enters = ~arrived & ~leaves

    # A loop of one turn or none: unlike `lax.cond`, it also skips the work under `vmap`.
    def leave(state: tuple[ActiveSet, Flag]) -> tuple[ActiveSet, Flag]:
        return state[0].drop(slot, state[1])[0], jnp.bool_(False)

    moved, _ = lax.while_loop(lambda state: state[1], leave, (active, leaves))
    moved, added = moved.add(signal, column, enters & (active.size < k))
    signed_weights = jnp.where(
        active.in_use, knot.signed_weights, jnp.sign(rest[column]) * weights[column]
    )
    return Knot(
        active=moved,
        signed_weights=jnp.where(moved.in_use, signed_weights, 0),
        penalty=jnp.minimum(jnp.maximum(event, goal), knot.penalty),
        boundary=jnp.where(arrived, D.n, jnp.where(leaves, active.indices[slot], column)),
        steps=knot.steps + 1,
        arrived=arrived,
        is_blocked=enters & ~added,
    )


def follow(
    signal: Signal, width: int, k: Index, max_steps: int | None, **goal: Scalar
) -> tuple[Knot, SearchResult]:
    """Follows the path to its goal, with at most k non-zeros. The caller sets the status."""
    limit = max_steps or step_limit(k)
    start = Knot.first(signal, width)
    if not (goal or max_steps):
        active, signed_weights, penalty = warm_start(
            signal, start.active, k, _weights(signal.D), start.penalty
        )
        start = start._replace(
            active=active, signed_weights=signed_weights, penalty=penalty, steps=active.size
        )
    end = lax.while_loop(
        lambda knot: knot.goes_on & (knot.steps < limit),
        lambda knot: advance(signal, knot, k, **goal),
        start,
    )
    values, residual_norm = end.solution(signal)
    found = SearchResult(end.active.indices, values, residual_norm, end.steps, jnp.int32(0))
    return end, found._replace(certificate=end.boundary)


def _weights(D: Dictionary) -> Float[Array, " n"]:
    """Over unit atoms, ‖x‖₁ becomes a weighted norm."""
    return D.norms.max() * reciprocal(D.norms)


def step_limit(k: Index) -> Index:
    """Paths seldom have twice as many knots as non-zeros, though in theory they can have 3ᵏ."""
    return 8 * k + 32


def on_segment(
    A: Operator,
    y: Array,
    found: SearchResult,
    *,
    penalty: Scalar | None = None,
    noise: Scalar | None = None,
) -> tuple[Array, Scalar, Scalar]:
    """The values, residual norm and penalty of a point found, as functions of A, y and the goal."""
    factors = Factors.of(A, y, found.indices)
    largest = factors.inverse_norms.max(initial=0)
    per_penalty = jnp.where(largest > 0, largest, 1)  # λ times this has the scale of y
    signed_weights = jnp.sign(found.values) * factors.inverse_norms / per_penalty
    direction = solve_triangular(factors.R, signed_weights, transposed=True)
    coordinates, rest = factors.project(y)
    growth = matmul(factors.Q, direction)

    at_goal = jnp.zeros_like(largest) if penalty is None else penalty * per_penalty
    if noise is not None:
        share = norm(rest) * reciprocal(noise)
        at_goal = noise * safe_sqrt(1 - share**2) * reciprocal(norm(direction))
    # At a knot, λ is instead where the boundary column's correlation meets it.
    column = A.columns(found.certificate).astype(y.dtype) * per_penalty
    residual = y - matmul(A.columns(found.indices), found.values)
    side = lax.stop_gradient(jnp.sign(matmul(column, residual)))
    at_knot = matmul(column, rest) * reciprocal(side - matmul(column, growth))
    shrink = jnp.where(side == 0, at_goal, at_knot)
    values = factors.coefficients(coordinates - shrink * direction)
    return values, norm(rest + shrink * growth), shrink / per_penalty
