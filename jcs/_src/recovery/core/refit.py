"""The shared last step of the decoders that choose a whole support: least squares on it."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int32

from jcs._src.planning.workload import Family
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import active_set_of
from jcs._src.recovery.core.decoder import Greedy
from jcs._src.recovery.core.signal import Flag, Index, SearchResult, Signal
from jcs._src.status import Status, flag, gravest


class WholeSupport(Greedy):
    """A decoder built on `Estimate` and `refit`, which take the shortcuts where there are any."""

    _family: ClassVar[Family] = "supports"

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        return self.search(signal, k)


def refit(
    signal: Signal,
    indices: Int32[Array, " w"],
    k: Index,
    steps: Index | int = 0,
    ran_out: Flag | bool = False,
) -> SearchResult:
    """Least squares on up to k atoms, leaving out any that depends on those before it.

    The status is MAX_STEPS if the search `ran_out`, and RANK_DEFICIENT if a residual remains and
    there were too few independent atoms.
    """
    D = signal.D
    indices = indices if len(indices) else jnp.full(1, D.n, jnp.int32)
    too_few = k > jnp.minimum(D.usable.sum(dtype=jnp.int32), len(signal.y))
    if D.has_shortcuts:
        indices, values, residual_norm, is_settled = shortcuts.fit(signal, indices, k, len(indices))
    else:
        plain = dataclasses.replace(signal, D=D.plain())
        active, left_out = active_set_of(plain, indices)
        indices, (values, residual_norm) = active.indices, active.cleared(plain)
        too_few, is_settled = too_few | left_out, jnp.bool_(True)
    status = gravest(
        flag(too_few & (residual_norm > signal.negligible), Status.RANK_DEFICIENT),
        flag(ran_out, Status.MAX_STEPS),
    )
    return SearchResult(indices, values, residual_norm, steps, status, is_settled=is_settled)
