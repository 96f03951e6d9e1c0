"""Forward-backward greedy selection."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32

from jcs._src.kernels.runtime.machine import machine
from jcs._src.kernels.select import argmax, top_k
from jcs._src.linalg import abs2
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import ActiveSet, GramSet
from jcs._src.recovery.core.arguments import optional_int
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Greedy
from jcs._src.recovery.core.refit import refit
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.recovery.greedy.omp import extend
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag, gravest


def foba(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    max_steps: int | None = None,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """FoBa (Zhang 2008): matching pursuit that can undo its early mistakes.

    After each step of `omp`, it drops any column whose removal costs at most half of what was
    gained in reaching the present size. A mistake often shows only once further columns are in,
    so the search goes on to 2k columns, and returns the best support of at most k that it met.
    The arguments are those of `omp`; `max_steps` caps the forward steps, by default at 20k.

    Examples:
        >>> A = jnp.array([[1, 0, 2 / 3], [0, 1, 2 / 3], [0, 0, 1 / 3]])
        >>> y = jnp.array([1.0, 0.9, 0.0])
        >>> jcs.foba(A, y, 2).indices.tolist(), jcs.omp(A, y, 2).indices.tolist()
        ([0, 1], [2, 0])
    """
    decoder = FoBa(optional_int(max_steps, "max_steps"), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, method=method)


class FoBaState(NamedTuple):
    active: ActiveSet
    gains: Float[Array, " sizes"]  # the fall in ‖r‖² on last reaching each size
    best: Int32[Array, " w"]
    excess: Scalar  # ‖r‖² above that of the best support; a difference, so that it stays precise
    steps: Index
    is_stuck: Flag


class FoBa(Greedy):
    max_steps: int | None = eqx.field(static=True)

    uses_gram: ClassVar[bool] = True

    @property
    def outlasts_shortcut(self) -> bool:
        return not machine().has_kernels

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        end = shortcuts.follow(signal, "foba", 2 * signal.max_k, 2 * k)
        is_over = (end.boundary == signal.D.n) & (end.steps <= (self.max_steps or end.steps))
        return shortcuts.result(end, is_over)

    def search(self, signal: Signal, k: Index) -> SearchResult:
        def moved(state: FoBaState, active: ActiveSet, rise: Scalar) -> FoBaState:
            excess = state.excess + rise
            is_best = (active.size <= k) & (excess < 0)
            best = jnp.where(is_best, active.indices, state.best)
            return state._replace(active=active, best=best, excess=jnp.where(is_best, 0, excess))

        def costs(active: ActiveSet) -> Array:
            return jnp.where(active.in_use, abs2(active.values), jnp.inf)

        def should_drop(state: FoBaState) -> Flag:
            return costs(state.active).min() <= state.gains[state.active.size] / 2

        def backward(state: FoBaState) -> FoBaState:
            return moved(state, *state.active.drop(argmax(-costs(state.active)), jnp.bool_(True)))

        def step(state: FoBaState) -> FoBaState:
            active, added = extend(state.active, signal, jnp.abs(state.active.correlations(signal)))
            gain = jnp.where(state.active.free_slot, abs2(active.coordinates), 0).sum()
            state = moved(state, active, -gain)._replace(
                gains=jnp.where(added, state.gains.at[active.size].set(gain), state.gains),
                steps=state.steps + 1,
                is_stuck=gain <= signal.negligible**2,
            )
            return lax.while_loop(should_drop, backward, state)

        def goes_on(state: FoBaState) -> Flag:
            return ~state.is_stuck & (state.active.size < 2 * k)

        active, zero = ActiveSet.empty(signal, 2 * signal.max_k), jnp.zeros_like(signal.negligible)
        gains = jnp.full(len(active.indices) + 1, zero)
        start = FoBaState(active, gains, active.indices, zero, jnp.int32(0), jnp.bool_(False))
        limit = self.max_steps or 20 * k
        end = lax.while_loop(lambda state: goes_on(state) & (state.steps < limit), step, start)

        filled = (end.best < active.n).astype(jnp.float32)
        best = end.best[top_k(filled, min(max(signal.max_k, 1), len(filled)))]
        found = refit(signal, best, k, end.steps, goes_on(end))
        # On the Gram matrix any early stop is suspect, and is searched again.
        is_short = end.is_stuck & (isinstance(active, GramSet) | (end.active.size < k))
        is_short &= found.residual_norm > signal.negligible
        status = gravest(found.status, flag(is_short, Status.RANK_DEFICIENT))
        return found._replace(status=status, is_settled=~is_short & found.is_settled)
