"""The shared last step of the decoders that choose a whole support: least squares on it."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int32

from jcs._src.recovery import shortcuts
from jcs._src.recovery.active_set import active_set_of
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal
from jcs._src.status import Status, flag, gravest


class WholeSupport(Algorithm):
    """A decoder built on `Estimate` and `refit`, which take the shortcuts where there are any."""

    @property
    def has_shortcut(self) -> bool:
        return True

    def shortcut(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        return self.search(signal, k, level)


def refit(
    signal: Signal, indices: Int32[Array, " w"], k: Index, steps: Index, ran_out: Flag | bool
) -> SearchResult:
    """Fits the atoms at `indices`, leaving out any that depends on those before it."""
    D = signal.D
    too_few = k > jnp.minimum(D.usable.sum(dtype=jnp.int32), len(signal.y))
    if D.has_shortcuts:
        indices, values, residual_norm, is_settled = shortcuts.fit(signal, indices, k, len(indices))
    else:
        plain = dataclasses.replace(signal, D=D.plain())
        active, left_out = active_set_of(plain, indices)
        indices, (values, residual_norm) = active.indices, active.solution(plain)
        too_few, is_settled = too_few | left_out, jnp.bool_(True)
    status = gravest(
        flag(too_few & (residual_norm > signal.negligible), Status.RANK_DEFICIENT),
        flag(ran_out, Status.MAX_STEPS),
    )
    return SearchResult(indices, values, residual_norm, steps, status, verdict=is_settled)
