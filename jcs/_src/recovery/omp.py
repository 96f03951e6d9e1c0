"""Orthogonal matching pursuit."""

from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jcs._src.kernels.select import argmax
from jcs._src.recovery import shortcuts
from jcs._src.recovery.active_set import ActiveSet, empty_set
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.arguments import DecodingProblem
from jcs._src.recovery.decode import decode
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal
from jcs._src.status import Status, flag


def omp(
    A: Any,
    y: Any,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    noise: ArrayLike = 0.0,
    nonnegative: bool = False,
) -> Recovery:
    """Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad 1993).

    Each step adds the column that maximises |⟨aⱼ, r⟩| / ‖aⱼ‖ for the residual r, and refits by
    least squares. A large batch shares one Gram matrix; otherwise A is only ever applied.

    Args:
        A: An m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        k: The most non-zeros: one number, or one for each signal. It may be traced.
        max_k: The width of the result, which a traced k needs. By default, k.
        noise: Stop once ‖r‖ ≤ noise.
        nonnegative: Keep the coefficients non-negative. For real data only.

    Returns:
        A `Recovery`, with status RANK_DEFICIENT where a residual remains and A has no further
        independent column to offer.

    Examples:
        >>> A = jcs.gaussian(jax.random.key(0), 20, 50)
        >>> x = jnp.zeros(50).at[7].set(2.0).at[30].set(-1.0)
        >>> jcs.omp(A, A @ x, 3).indices.tolist()
        [7, 30, 50]
    """
    real_for = "non-negative omp" if nonnegative else None
    problem = DecodingProblem.of(A, y, k, max_k, real_for=real_for, noise=noise)
    is_noisy = not isinstance(noise, int | float) or noise != 0
    return decode((NonNegativeOMP if nonnegative else OMP)(problem.max_k, is_noisy), problem)


def extend(active: ActiveSet, signal: Signal, scores: Float[Array, " n"]) -> tuple[ActiveSet, Flag]:
    """Adds the best atom not yet in use, if it is of any help; and says whether it did."""
    scores = signal.D.excluding(scores, active.indices)
    best = argmax(scores)
    return active.add(signal, best, active.is_resolved(signal, scores[best]))


class Pursuit(NamedTuple):
    active: ActiveSet
    steps: Index
    is_stuck: Flag


class OMP(Algorithm):
    is_noisy: bool = eqx.field(static=True)  # if not, no step needs the residual's norm

    uses_gram: ClassVar[bool] = True
    ends_in_gram_set: ClassVar[bool] = True
    rule: ClassVar[Literal["greedy", "positive"]] = "greedy"

    @property
    def has_shortcut(self) -> bool:
        return True

    def shortcut(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        noise = level if self.is_noisy else None
        end = shortcuts.follow(signal, self.rule, self.width, k, noise=noise)
        is_explained = end.residual_norm <= jnp.maximum(level, signal.negligible)
        return shortcuts.result(end, (end.steps == k) | is_explained)

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        def step(state: Pursuit) -> Pursuit:
            active, added = extend(state.active, signal, jnp.abs(state.active.correlations(signal)))
            return Pursuit(active, state.steps + added.astype(jnp.int32), ~added)

        start = Pursuit(empty_set(signal, max(self.width, 1)), jnp.int32(0), jnp.bool_(False))
        end = lax.while_loop(lambda state: self.goes_on(state, signal, k, level), step, start)
        values, residual_norm = end.active.solution(signal)
        is_short = end.is_stuck & (residual_norm > signal.negligible)
        status = flag(is_short, Status.RANK_DEFICIENT)
        return SearchResult(end.active.indices, values, residual_norm, end.steps, status)

    def goes_on(self, state: Pursuit, signal: Signal, k: Index, noise: Scalar) -> Flag:
        has_room = ~state.is_stuck & (state.active.size < k)
        return (
            has_room & (state.active.residual_norm(signal) > noise) if self.is_noisy else has_room
        )


class NonNegativeOMP(OMP):
    """The active-set method of Lawson and Hanson (1974), stopped at k atoms."""

    uses_gram: ClassVar[bool] = False
    rule: ClassVar[Literal["greedy", "positive"]] = "positive"

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        def step(state: Pursuit) -> Pursuit:
            correlations = state.active.correlations(signal)
            scores = jnp.where(correlations > signal.negligible, correlations, -jnp.inf)
            active, added = extend(state.active, signal, scores)
            return Pursuit(_retreat(active, state.active.values), state.steps + 1, ~added)

        def goes_on(state: Pursuit) -> Flag:
            return self.goes_on(state, signal, k, level)

        start = Pursuit(empty_set(signal, max(self.width, 1)), jnp.int32(0), jnp.bool_(False))
        end = lax.while_loop(lambda state: goes_on(state) & (state.steps < 10 * k), step, start)
        values, residual_norm = end.active.solution(signal)
        status = flag(goes_on(end), Status.MAX_STEPS)
        return SearchResult(
            end.active.indices, jnp.maximum(values, 0), residual_norm, end.steps, status
        )


def _retreat(active: ActiveSet, feasible: Array) -> ActiveSet:
    """Walks from `feasible` towards the fit, dropping each atom whose coefficient reaches 0."""

    def step(state: tuple[ActiveSet, Array]) -> tuple[ActiveSet, Array]:
        active, x = state
        fit = active.values
        reach = jnp.where(fit < 0, x / (x - fit), jnp.inf)
        first = argmax(-reach)
        return active.drop(first, jnp.bool_(True))[0], jnp.maximum(x + reach[first] * (fit - x), 0)

    return lax.while_loop(lambda state: (state[0].values < 0).any(), step, (active, feasible))[0]
