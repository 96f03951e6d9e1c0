"""The loop shared by the decoders that improve a whole k-sparse estimate at each step."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int32

from jcs._src.recovery.core.estimate import Estimate
from jcs._src.recovery.core.refit import Choice, WholeSupport
from jcs._src.recovery.core.signal import Flag, Index, Scalar, Signal

PATIENCE = 4  # these methods are not monotone, and may cycle: so many idle steps end the search


class Progress(NamedTuple):
    current: Estimate
    best: tuple[Int32[Array, " w"], Inexact[Array, " w"]]  # a support, and its values
    least: Scalar  # their misfit
    idle: Index
    steps: Index

    @property
    def goes_on(self) -> Flag:
        return self.idle < PATIENCE


class Iteration(WholeSupport):
    """Repeats `improve` until the misfit stops falling, then refits the best support."""

    max_steps: int = eqx.field(static=True)

    @abc.abstractmethod
    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate: ...

    def misfit(self, estimate: Estimate) -> Scalar:
        return estimate.residual_norm

    def choose(self, signal: Signal, k: Index, kind: type[Estimate]) -> Choice:
        slack = float(jnp.finfo(signal.y.dtype).eps) ** 0.5

        def step(state: Progress) -> Progress:
            # Under `vmap` a finished signal is stepped with the others, and k = 0 makes that free.
            old, new = (
                state.current,
                self.improve(signal, state.current, jnp.where(state.goes_on, k, 0)),
            )
            misfit = self.misfit(new)
            is_best = (misfit < state.least) | (state.steps == 0)
            is_fixed = jnp.abs(new.residual_norm - old.residual_norm) <= signal.negligible
            is_fixed &= (new.indices - old.indices).sum(dtype=jnp.int32) == 0
            is_over = is_fixed | (is_best & (new.residual_norm <= signal.negligible))
            idle = jnp.where(misfit < (1 - slack) * state.least, 0, state.idle + 1)
            return Progress(
                new,
                jax.tree.map(lambda a, b: jnp.where(is_best, a, b), new[:2], state.best),
                jnp.where(is_best, misfit, state.least),
                jnp.where(is_over, PATIENCE, idle),
                state.steps + 1,
            )

        empty = kind.empty(signal, signal.max_k)
        idle = jnp.where(empty.residual_norm > signal.negligible, jnp.int32(0), PATIENCE)
        start = Progress(empty, empty[:2], self.misfit(empty), idle, jnp.int32(0))
        end = lax.while_loop(lambda s: s.goes_on & (s.steps < self.max_steps), step, start)
        return Choice(*end.best, end.steps, end.goes_on)
