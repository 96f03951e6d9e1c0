"""Orthogonal matching pursuit."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jcs._src.kernels.select import argmax
from jcs._src.linalg import length, tolerance
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import ActiveSet
from jcs._src.recovery.core.arguments import as_system
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Greedy
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, SearchResult, Signal
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag


def omp(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    noise: ArrayLike = 0.0,
    nonnegative: bool = False,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad 1993).

    Each step adds the column that maximises |⟨aⱼ, r⟩| / ‖aⱼ‖ for the residual r, and refits by
    least squares.

    Args:
        A: An m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        k: The most non-zeros: one number, or one for each signal. It may be traced.
        max_k: The width of the result, which a traced k needs. By default, k.
        noise: Stop once ‖r‖ ≤ noise.
        nonnegative: Keep the coefficients non-negative. For real data only.
        normalize: True always divides by ‖aⱼ‖, and False never does. By default it does, except
            for rows of a transform times a basis, or if short columns prove barely measured.
        method: The method to try first, by a name that `plan` gives. By default, the cheapest.

    Returns:
        A `Recovery`, with status RANK_DEFICIENT where a residual remains and A has no further
        independent column to offer.

    Examples:
        >>> A = jcs.gaussian(jax.random.key(0), 20, 50)
        >>> x = jnp.zeros(50).at[7].set(2.0).at[30].set(-1.0)
        >>> jcs.omp(A, A @ x, 3).indices.tolist()
        [7, 30, 50]
    """
    A, y = as_system(A, y, "non-negative omp" if nonnegative else None)
    is_noisy = not isinstance(noise, int | float) or noise != 0
    decoder = (NonNegativeOMP if nonnegative else OMP)(is_noisy, normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, noise=noise if is_noisy else None, method=method)


def extend(active: ActiveSet, signal: Signal, scores: Float[Array, " n"]) -> tuple[ActiveSet, Flag]:
    """Adds the best atom not yet in use, if it is of any help; and says whether it did."""
    D = signal.D
    ranks = D.excluding(D.scores(scores), active.indices)
    best = argmax(ranks)
    score = ranks[best] if D.normalize else jnp.where(ranks[best] < 0, -jnp.inf, scores[best])
    return active.add(signal, best, active.is_resolved(signal, score))


class Pursuit(NamedTuple):
    active: ActiveSet
    steps: Index
    is_stuck: Flag

    def result(self, signal: Signal) -> SearchResult:
        values, residual_norm = self.active.cleared(signal)
        status = flag(self.is_stuck & (residual_norm > signal.negligible), Status.RANK_DEFICIENT)
        return SearchResult(self.active.indices, values, residual_norm, self.steps, status)


class OMP(Greedy):
    is_noisy: bool = eqx.field(static=True)  # if not, no step needs the residual's norm

    uses_gram: ClassVar[bool] = True
    rule: ClassVar[shortcuts.Rule] = "greedy"

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        noise = signal.noise if self.is_noisy else None
        end = shortcuts.follow(signal, self.rule, signal.max_k, k, noise=noise)
        is_explained = end.residual_norm <= jnp.maximum(signal.noise, signal.negligible)
        return shortcuts.result(end, (end.steps == k) | is_explained)

    def pursue(self, signal: Signal, k: Index, capacity: int) -> Pursuit:
        def step(state: Pursuit) -> Pursuit:
            active, added = extend(state.active, signal, jnp.abs(state.active.correlations(signal)))
            return Pursuit(active, state.steps + added.astype(jnp.int32), ~added)

        start = Pursuit(ActiveSet.empty(signal, capacity), jnp.int32(0), jnp.bool_(False))
        return lax.while_loop(lambda state: self.goes_on(state, signal, k), step, start)

    def search(self, signal: Signal, k: Index) -> SearchResult:
        return self.pursue(signal, k, signal.max_k).result(signal)

    def goes_on(self, state: Pursuit, signal: Signal, k: Index) -> Flag:
        has_room = ~state.is_stuck & (state.active.size < k)
        return (
            has_room & (state.active.residual_norm(signal) > signal.noise)
            if self.is_noisy
            else has_room
        )


class NonNegativeOMP(OMP):
    """The active-set method of Lawson and Hanson (1974), stopped at k atoms."""

    uses_gram: ClassVar[bool] = False
    rule: ClassVar[shortcuts.Rule] = "positive"

    def search(self, signal: Signal, k: Index) -> SearchResult:
        def step(state: Pursuit) -> Pursuit:
            correlations = state.active.correlations(signal)
            # Among coherent atoms, a correlation far below the rounding of y can still matter.
            least = tolerance(correlations.dtype) / 4 * state.active.residual_norm(signal)
            scores = jnp.where(correlations > least, correlations, -jnp.inf)
            active, added = extend(state.active, signal, scores)
            return Pursuit(_retreat(active, state.active.values), state.steps + 1, ~added)

        def goes_on(state: Pursuit) -> Flag:
            return self.goes_on(state, signal, k)

        start = Pursuit(ActiveSet.empty(signal, signal.max_k), jnp.int32(0), jnp.bool_(False))
        end = lax.while_loop(lambda state: goes_on(state) & (state.steps < 10 * k), step, start)
        # Refining the values may take one of them below zero.
        indices, refined = end.active.indices, end.active.solution(signal)[0]
        values = signal.denoised(jnp.where((refined < 0).any(), end.active.values, refined))
        status = flag(goes_on(end), Status.MAX_STEPS)
        residual_norm = length(signal.residual(indices, values))
        return SearchResult(indices, values, residual_norm, end.steps, status)


def _retreat(active: ActiveSet, feasible: Array) -> ActiveSet:
    """Walks from `feasible` towards the fit, dropping each atom whose coefficient reaches 0."""

    def step(state: tuple[ActiveSet, Array]) -> tuple[ActiveSet, Array]:
        active, x = state
        fit = active.values
        reach = jnp.where(fit < 0, x / (x - fit), jnp.inf)
        first = argmax(-reach)
        return active.drop(first, jnp.bool_(True))[0], jnp.maximum(x + reach[first] * (fit - x), 0)

    return lax.while_loop(lambda state: (state[0].values < 0).any(), step, (active, feasible))[0]
