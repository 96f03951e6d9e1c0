"""Following the minimiser of ½‖y − Ax‖² + λ‖x‖₁ as λ falls (Efron et al. 2004).

Between two knots the support and its signs are fixed, and everything is linear in λ: the
coefficients are fit − λ·drift, and the correlations with the residual are rest + λ·slope. Both
are computed afresh on each segment, so errors do not pile up, ties are segments of length zero,
and a column in the span of the support has rest = 0 and never enters.

Among coherent columns, rounding puts events out of order. So λ falls only from a point that is
optimal. At any other, a step is one of the active-set method of Osborne, Presnell and Turlach
(2000), which lowers the objective from anywhere. That also lets λ skip the rest of a long path.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jcs._src.kernels.factor import solve_triangular
from jcs._src.kernels.follow import Followed
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.kernels.select import argmax
from jcs._src.linalg import length, matmul, norm, reciprocal, safe_sqrt, tolerance
from jcs._src.operators.base import Operator
from jcs._src.planning.costs import usual_atoms
from jcs._src.planning.workload import Family
from jcs._src.recovery.convex.certificate import Answer, gap_allowed
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import ActiveSet, BasisSet, GramSet
from jcs._src.recovery.core.decoder import Decoder
from jcs._src.recovery.core.equations import Factors
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal

MAX_DOUBT = 1024  # tolerances are widened so far before a dependent column ends the path


class Homotopy(Decoder):
    """A decoder that follows the path to one point."""

    max_steps: int | None = eqx.field(static=True)

    _family: ClassVar[Family] = "convex"
    _safe_method: ClassVar[str] = "path"

    @property
    def _other_method(self) -> str | None:
        return "primal_dual"

    def usual_width(self, m: int, max_k: int) -> int:
        return min(max_k, usual_atoms(m))

    def proposal(self, end: Followed, is_solved: Flag) -> SearchResult:
        """A shortcut's answer, which stands if it took no more knots than are allowed."""
        is_in_time = end.steps <= (self.max_steps or end.steps)
        return shortcuts.result(end, is_solved & is_in_time, on_path=True)


class Knot(NamedTuple):
    """A point on the path. λ is in the units of `Signal.penalty`."""

    active: ActiveSet
    signed_weights: Float[Array, " w"]  # each coefficient's sign, times its weight in the penalty
    values: Float[Array, " w"]  # the coefficients, which never have the other sign
    penalty: Scalar
    previous: Scalar  # the penalty from which the last step set out
    boundary: Index  # the column that enters or leaves here, or n if the path ended between knots
    steps: Index
    doubt: Scalar  # widens the tolerances while rounding error keeps the path from moving on
    arrived: Flag  # at the penalty or the noise level asked for
    is_blocked: Flag  # a column should enter, but has no room or is dependent
    is_overdue: Flag  # on the Gram matrix, which corrects nothing: it should have entered before

    @classmethod
    def first(cls, signal: Signal, width: int) -> "Knot":
        active = ActiveSet.empty(signal, width)
        above = jnp.maximum(2 * length(signal.y), signal.penalty)  # no correlation is so large
        no, zeros, one = jnp.bool_(False), jnp.zeros_like(active.coordinates), jnp.ones_like(above)
        none, steps = jnp.int32(signal.D.n), jnp.int32(0)
        return cls(active, zeros, zeros, above, above, none, steps, one, no, no, no)

    @property
    def goes_on(self) -> Flag:
        return ~self.arrived & ~self.is_blocked

    @property
    def direction(self) -> Float[Array, " w"]:
        """How the residual grows with λ, in the active set's coordinates."""
        return overlaps(self.active.inverse_factor, self.signed_weights)

    def answer(self, signal: Signal) -> Answer:
        """The coefficients as they will be returned."""
        fresh, _ = self.active.solution(signal, self.penalty * self.direction)
        is_inside = (fresh * self.signed_weights > 0) & (self.active.indices != self.boundary)
        values = jnp.where(is_inside, fresh, 0)
        if isinstance(self.active, BasisSet):
            # Nearly dependent columns have large errors that cancel: none may be zeroed alone.
            is_sound = jnp.abs(fresh - values).max() <= signal.negligible
            values = jnp.where(is_sound, values, self.values)
        return Answer.of(signal, self.active, self.signed_weights, values)

    def result(self, answer: Answer, status: Index) -> SearchResult:
        found = self.active.indices, answer.values, answer.residual_norm, self.steps, status
        return SearchResult(*found, extra=self.boundary)


def advance(
    signal: Signal,
    knot: Knot,
    k: Index,
    *,
    penalty: Scalar | None = None,
    noise: Scalar | None = None,
    nonnegative: bool = False,
) -> Knot:
    """Moves to the next knot, or to the given penalty or residual norm if that comes first."""
    D, active, direction = signal.D, knot.active, knot.direction
    now, goal = _course(signal, knot, direction, penalty, noise)
    column, signed_weight, entry = _next_entry(
        signal, knot, direction, now, needs_dual=noise is not None, nonnegative=nonnegative
    )
    fit, drift = active.values, combine(direction, active.inverse_factor)
    slot, exit, share = _next_exit(signal, knot, fit, drift, now)

    event = jnp.maximum(entry, exit)
    arrived = ~(event > goal)
    leaves = ~arrived & (exit >= entry)
    enters = ~arrived & ~leaves
    reached = jnp.minimum(jnp.maximum(event, goal), now)
    values = share * (fit - reached * drift) + (1 - share) * knot.values

    is_cramped = (active.size >= k) & (k < min(D.operator.shape))

    # A loop of one turn or none: unlike `lax.cond`, it also skips the work under `vmap`.
    def leave(state: tuple[ActiveSet, Flag]) -> tuple[ActiveSet, Flag]:
        return state[0].drop(slot, state[1])[0], jnp.bool_(False)

    moved, _ = lax.while_loop(lambda state: state[1], leave, (active, leaves))
    may_add = enters & ~is_cramped & (isinstance(active, BasisSet) | (entry <= now))
    moved, added = moved.add(signal, column, may_add)
    signed_weights = jnp.where(active.in_use, knot.signed_weights, signed_weight)
    signed_weights = jnp.where(moved.in_use, signed_weights, 0)

    may_skip = penalty is not None or noise is not None
    if may_skip and isinstance(moved, BasisSet):
        stuck = moved, signed_weights, values, added
        swap = functools.partial(_exchange, signal, *stuck[:3], column, signed_weight)
        moved, signed_weights, values, added = replace_if(
            may_add & ~added & (entry > now), stuck, swap
        )

    is_refused = enters & ~added
    # After a skip, many overdue exits at one λ are progress. Any other may be part of a cycle.
    is_progress = (exit > now) & (active.indices[slot] != knot.boundary) & may_skip
    is_undone = leaves & ~is_progress
    doubt = jnp.where(is_undone, 1.5 * knot.doubt, knot.doubt)
    doubt = jnp.where(is_refused, 4 * doubt, jnp.where(reached < now, knot.doubt / 2, doubt))
    may_retry = isinstance(active, BasisSet) & ~is_cramped & (knot.doubt < MAX_DOUBT)
    return Knot(
        active=moved,
        signed_weights=signed_weights,
        values=jnp.where(values * signed_weights > 0, values, 0),
        penalty=reached,
        previous=now,
        boundary=jnp.where(arrived, D.n, jnp.where(leaves, active.indices[slot], column)),
        steps=knot.steps + 1,
        doubt=jnp.maximum(doubt, 1),
        arrived=arrived,
        is_blocked=is_refused & ~may_retry,
        is_overdue=is_refused & (entry > now) & isinstance(active, GramSet),
    )


def _exchange(
    signal: Signal,
    active: BasisSet,
    signed_weights: Array,
    values: Array,
    column: Index,
    signed_weight: Scalar,
) -> tuple[BasisSet, Array, Array, Flag]:
    """Lets in an overdue column that depends on the support, and says whether that was possible.

    As in the simplex method, it grows while Ax stands still, until another coefficient is zero.
    """
    atom, sign = signal.D.atoms(column[None])[0].astype(values.dtype), jnp.sign(signed_weight)
    rates = sign * combine(overlaps(active.basis, atom), active.inverse_factor)
    is_cheaper = (rates * signed_weights).sum() > (1 + gap_allowed(atom)) * jnp.abs(signed_weight)
    shrinks = rates * jnp.sign(signed_weights) > tolerance(atom.dtype) * jnp.abs(rates).max()
    reach = jnp.where(shrinks, jnp.maximum(values * reciprocal(rates), 0), jnp.inf)
    slot = argmax(-reach)
    is_wanted = is_cheaper & shrinks[slot]
    moved, added = active.drop(slot, is_wanted)[0].add(signal, column, is_wanted)
    is_new, amount = moved.indices == column, jnp.where(is_wanted, reach[slot], 0)
    after = (
        moved,
        jnp.where(is_new, signed_weight, jnp.where(moved.in_use, signed_weights, 0)),
        jnp.where(is_new, sign * amount, values - amount * rates),
    )
    before = active, signed_weights, values
    return *jax.tree.map(lambda a, b: jnp.where(added, a, b), after, before), added


def _course(
    signal: Signal, knot: Knot, direction: Array, penalty: Scalar | None, noise: Scalar | None
) -> tuple[Scalar, Scalar]:
    """The λ to set out from, and the λ at which this segment would meet the goal."""
    active, now = knot.active, knot.penalty
    # The support of a blur slides along for thousands of knots, which only `lasso_path` must visit.
    is_winding = knot.steps > 3 * active.size + 32
    if penalty is not None:
        goal = penalty
    elif noise is not None:
        assert isinstance(active, BasisSet)
        noise = jnp.maximum(noise, jnp.where(is_winding, active.rounding(active.residual), 0))
        spare = noise**2 - active.residual_norm(signal) ** 2
        goal = safe_sqrt(spare) / jnp.maximum(length(direction), 1e-30)
    else:
        return now, jnp.zeros_like(now)
    ahead = jnp.where(goal > 0, goal, jnp.where(now < knot.previous, now / 4, now))
    return jnp.where(is_winding, ahead, now), goal


def _next_entry(
    signal: Signal,
    knot: Knot,
    direction: Array,
    now: Scalar,
    *,
    needs_dual: bool,
    nonnegative: bool,
) -> tuple[Index, Scalar, Scalar]:
    """The next column to enter, its signed weight, and its λ: above `now` if it is overdue.

    Once all of the residual is rounding error, only a proof that ‖x‖₁ is least needs any more.
    """
    active, weights = knot.active, signal.D.penalty_weights
    rest, slope = active.correlations(signal), active.correlate(signal, direction)
    if isinstance(active, BasisSet):
        size, unit = active.residual_norm(signal), knot.doubt * tolerance(now.dtype) / 4
        least_rest = jnp.where(active.is_resolved(signal, size), unit * size, jnp.inf)
        size += now * length(direction)
        matters = needs_dual | (size > active.rounding(active.residual))
        least_excess = jnp.where(matters, unit * size, jnp.inf)
        # A column that has just left is at its limit, give or take rounding.
        has_left = jnp.arange(active.n, dtype=jnp.int32) == knot.boundary
        least_excess += jnp.where(has_left, gap_allowed(now) * now * weights, 0)
    else:
        least_rest, least_excess = signal.negligible / 4, gap_allowed(now) * now

    pull = jnp.positive if nonnegative else jnp.abs
    excess = pull(rest + now * slope) - now * weights
    entries = _crossing(pull(rest), weights - jnp.sign(rest) * slope, now, least_rest)
    entries = jnp.where(excess > least_excess, 2 * now + excess, entries)
    entries = signal.D.excluding(entries, active.indices)
    column = argmax(entries)
    entry, side = entries[column], rest[column]
    if isinstance(active, BasisSet):
        side += jnp.where(entry > now, now, 0) * slope[column]
    return column, jnp.sign(side) * weights[column], entry


def _next_exit(
    signal: Signal, knot: Knot, fit: Array, drift: Array, now: Scalar
) -> tuple[Index, Scalar, Scalar]:
    """The next slot to leave, and its λ, which is infinite if it is overdue.

    The coefficients can then go only a share of the way to the segment, which is also returned.
    """
    signs, least = jnp.sign(knot.signed_weights), knot.doubt * signal.negligible
    exits = _crossing(-signs * fit, -signs * drift, now, least)
    if isinstance(knot.active, GramSet):  # what goes wrong here fails its check, and is redone
        return argmax(exits), exits.max(), jnp.ones_like(now)
    target = fit - now * drift
    # A column that has just entered is at zero give or take rounding, so only its heading counts.
    is_overdue = (signs * target < -least) & ((knot.active.indices != knot.boundary) | (exits > 0))
    shares = jnp.where(is_overdue, knot.values * reciprocal(knot.values - target), 1)
    slot = argmax(jnp.where(is_overdue.any(), jnp.where(is_overdue, -shares, -2), exits))
    return slot, jnp.where(is_overdue[slot], jnp.inf, exits[slot]), shares[slot]


def _crossing(gap: Array, rate: Array, now: Scalar, least: Scalar) -> Array:
    """The λ at which λ·rate falls to `gap`, or −1 if the gap is too small to be told from 0."""
    is_ahead = now * rate > gap
    at = jnp.where(is_ahead, gap / jnp.where(rate == 0, 1, rate), now)
    return jnp.where(gap > least, at, -1)


def follow(signal: Signal, width: int, k: Index, max_steps: int | None, **goal: Any) -> Knot:
    """Follows the path to its goal, with at most k non-zeros."""
    limit = max_steps or step_limit(k)
    return lax.while_loop(
        lambda knot: knot.goes_on & (knot.steps < limit),
        lambda knot: advance(signal, knot, k, **goal),
        Knot.first(signal, width),
    )


def step_limit(k: Index) -> Index:
    """Paths seldom have twice as many knots as non-zeros, unless the columns are coherent."""
    return 16 * k + 1024


def on_segment(
    A: Operator,
    y: Array,
    found: SearchResult,
    *,
    penalty: Scalar | None = None,
    noise: Scalar | None = None,
    weights: Array | None = None,
) -> tuple[SearchResult, Scalar]:
    """A point found and its penalty, as functions of A, y and the goal."""
    factors = Factors.of(A, y, found.indices)
    largest = factors.inverse_norms.max(initial=0)
    per_penalty = jnp.where(largest > 0, largest, 1)  # λ times this has the scale of y
    signed_weights = jnp.sign(found.values) * factors.inverse_norms / per_penalty
    if weights is not None:
        weights = jnp.broadcast_to(weights, A.shape[1:])
        signed_weights *= weights.at[found.indices].get(mode="clip")
    direction = solve_triangular(factors.R, signed_weights, transposed=True)
    coordinates, rest = factors.project(y)
    growth = matmul(factors.Q, direction)

    at_goal = jnp.zeros_like(largest) if penalty is None else penalty * per_penalty
    if noise is not None:
        share = norm(rest) * reciprocal(noise)
        at_goal = noise * safe_sqrt(1 - share**2) * reciprocal(norm(direction))
    # At a knot, λ is instead where the boundary column's correlation meets it.
    column = A.columns(found.extra).astype(y.dtype) * per_penalty
    if weights is not None:
        column *= reciprocal(weights.at[found.extra].get(mode="clip"))
    residual = y - matmul(A.columns(found.indices), found.values)
    side = lax.stop_gradient(jnp.sign(matmul(column, residual)))
    at_knot = matmul(column, rest) * reciprocal(side - matmul(column, growth))
    shrink = jnp.where(side == 0, at_goal, at_knot)
    values = factors.coefficients(coordinates - shrink * direction)
    found = found._replace(values=values, residual_norm=norm(rest + shrink * growth))
    return found, shrink / per_penalty
