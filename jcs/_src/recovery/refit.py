"""The shared last step of the decoders that choose a whole support: least squares on it."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from jcs._src.recovery.algorithm import Found
from jcs._src.recovery.span import Flag, Index, Signal, span_of
from jcs._src.status import Status, flag, gravest


def refit(
    signal: Signal, indices: Int32[Array, " w"], k: Index, steps: Index, ran_out: Flag | bool
) -> Found:
    """Fits the atoms at `indices`, leaving out any that depends on those before it."""
    D = signal.D.without_gram()
    signal = Signal(D, signal.y, signal.correlations, signal.negligible)
    span, left_out = span_of(signal, indices)
    values, residual_norm = span.solution(signal)
    too_few = left_out | (k > jnp.minimum(D.usable.sum(dtype=jnp.int32), len(signal.y)))
    status = gravest(
        flag(too_few & (residual_norm > signal.negligible), Status.RANK_DEFICIENT),
        flag(ran_out, Status.MAX_STEPS),
    )
    return Found(span.indices, values, residual_norm, steps, status)
