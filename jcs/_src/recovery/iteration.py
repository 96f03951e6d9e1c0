"""The loop shared by the decoders that improve a whole k-sparse estimate at each step."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from jcs._src.recovery.estimate import Estimate
from jcs._src.recovery.refit import WholeSupport, refit
from jcs._src.recovery.signal import Flag, Index, Scalar, SearchResult, Signal

PATIENCE = 4  # these methods are not monotone, and may cycle: so many idle steps end the search


class Progress(NamedTuple):
    current: Estimate
    best: Int32[Array, " w"]
    least: Scalar  # the misfit of the best support
    idle: Index
    steps: Index


class Iteration(WholeSupport):
    """Repeats `improve` until the misfit stops falling, then refits the best support."""

    max_steps: int = eqx.field(static=True)

    @abc.abstractmethod
    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate: ...

    def misfit(self, estimate: Estimate) -> Scalar:
        return estimate.residual_norm

    def search(self, signal: Signal, k: Index) -> SearchResult:
        slack = float(jnp.finfo(signal.y.dtype).eps) ** 0.5

        def step(state: Progress) -> Progress:
            # Under `vmap` a finished signal is stepped with the others, and k = 0 makes that free.
            old, new = (
                state.current,
                self.improve(signal, state.current, jnp.where(goes_on(state), k, 0)),
            )
            misfit = self.misfit(new)
            is_best = (misfit < state.least) | (state.steps == 0)
            is_fixed = jnp.abs(new.residual_norm - old.residual_norm) <= signal.negligible
            is_fixed &= (new.indices - old.indices).sum(dtype=jnp.int32) == 0
            is_over = is_fixed | (is_best & (new.residual_norm <= signal.negligible))
            idle = jnp.where(misfit < (1 - slack) * state.least, 0, state.idle + 1)
            return Progress(
                new,
                jnp.where(is_best, new.indices, state.best),
                jnp.where(is_best, misfit, state.least),
                jnp.where(is_over, PATIENCE, idle),
                state.steps + 1,
            )

        def goes_on(state: Progress) -> Flag:
            return state.idle < PATIENCE

        empty = Estimate.empty(signal, signal.max_k)
        idle = jnp.where(empty.residual_norm > signal.negligible, jnp.int32(0), PATIENCE)
        start = Progress(empty, empty.indices, self.misfit(empty), idle, jnp.int32(0))
        end = lax.while_loop(lambda s: goes_on(s) & (s.steps < self.max_steps), step, start)
        return refit(signal, end.best, k, end.steps, goes_on(end))
