"""The shared last step of the decoders that choose a whole support: least squares on it."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from jcs._src.recovery.active_set import active_set_of
from jcs._src.recovery.algorithm import SearchResult
from jcs._src.recovery.signal import Flag, Index, Signal
from jcs._src.status import Status, flag, gravest


def refit(
    signal: Signal, indices: Int32[Array, " w"], k: Index, steps: Index, ran_out: Flag | bool
) -> SearchResult:
    """Fits the atoms at `indices`, leaving out any that depends on those before it."""
    D = signal.D.without_gram()
    signal = Signal(D, signal.y, signal.correlations, signal.negligible)
    active, left_out = active_set_of(signal, indices)
    values, residual_norm = active.solution(signal)
    too_few = left_out | (k > jnp.minimum(D.usable.sum(dtype=jnp.int32), len(signal.y)))
    status = gravest(
        flag(too_few & (residual_norm > signal.negligible), Status.RANK_DEFICIENT),
        flag(ran_out, Status.MAX_STEPS),
    )
    return SearchResult(active.indices, values, residual_norm, steps, status)
