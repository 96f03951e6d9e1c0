"""Matching pursuit for several channels with one support."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from jcs._src.kernels.select import argmax
from jcs._src.linalg import abs2
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.recovery.core.active_set import ActiveSet
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Greedy
from jcs._src.recovery.core.equations import least_squares
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag

OF_A_CHANNEL = "y", "correlations", "negligible"


def joint_omp(
    A: OperatorLike,
    Y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Simultaneous OMP, for channels that share one support (Tropp, Gilbert and Strauss 2006).

    Each step adds the column whose correlations with the channels' residuals have the largest ℓ2
    norm, so a loud channel counts for more. Y has the shape (..., channels, m), and the result has
    one recovery for each channel. The other arguments are those of `omp`.

    Examples:
        >>> jcs.joint_omp(jnp.eye(3), jnp.array([[3.0, 4.0, 0.0], [3.0, 0.0, 1.0]]), 1).x.tolist()
        [[3.0, 0.0, 0.0], [3.0, 0.0, 0.0]]
    """
    return decode(JointOMP(normalize=normalize), A, Y, k, max_k=max_k, method=method)


class JointPursuit(NamedTuple):
    active: ActiveSet  # with a row for each channel, in the parts that depend on y
    correlations: Inexact[Array, "channels n"]
    pending: tuple[Array, Array]  # a column and a row, whose product is yet to be taken off those
    tries: Index
    is_stuck: Flag


class JointOMP(Greedy):
    uses_gram: ClassVar[bool] = True
    has_channels: ClassVar[bool] = True

    def search(self, signal: Signal, k: Index) -> SearchResult:
        D, has_gram = signal.D, signal.D.gram is not None
        # The atoms and their factor are the same for all channels, so `vmap` works them out once.
        signal_axes = _mapped(signal, *OF_A_CHANNEL)
        first = dataclasses.replace(
            signal, **{name: getattr(signal, name)[0] for name in OF_A_CHANNEL}
        )
        own = ["coordinates"] if has_gram else ["coordinates", "residual", "traffic"]
        axes = _mapped(ActiveSet.empty(first, signal.max_k), *own)

        def on_channels(fn: Any, active: ActiveSet, out_axes: Any = 0) -> Any:
            return jax.vmap(fn, (axes, signal_axes), out_axes)(active, signal)

        def step(state: JointPursuit) -> JointPursuit:
            active, correlations = state.active, state.correlations - jnp.outer(*state.pending)
            scores = D.scores(jnp.sqrt(sum(map(abs2, correlations[1:]), abs2(correlations[0]))))
            scores = D.excluding(scores, active.indices)
            best, slot = argmax(scores), active.free_slot.astype(correlations.dtype)
            is_resolved = jax.vmap(type(active).is_resolved, (axes, signal_axes, 0))
            is_useful = is_resolved(active, signal, jnp.abs(correlations[:, best])).any()
            wanted = (state.tries < k) & (scores[best] >= 0) & is_useful
            active, added = on_channels(lambda a, s: a.add(s, best, wanted), active, (axes, None))
            pending = state.pending
            if has_gram:
                pending = (active.coordinates * slot[None]).sum(1), active.correlate(first, slot)
            else:
                correlations = on_channels(type(active).correlations, active)
            return JointPursuit(active, correlations, pending, state.tries + 1, ~added)

        def goes_on(state: JointPursuit) -> Flag:
            # With steps as cheap as the Gram matrix's, all signals of a batch take every one.
            return state.tries < signal.max_k if has_gram else ~state.is_stuck & (state.tries < k)

        empty = jax.vmap(lambda s: ActiveSet.empty(s, s.max_k), (signal_axes,), axes)(signal)
        nothing = jnp.zeros_like(signal.correlations[:, 0]), jnp.zeros_like(first.correlations)
        start = JointPursuit(empty, signal.correlations, nothing, jnp.int32(0), jnp.bool_(False))
        active = lax.while_loop(goes_on, step, start).active
        values, norms = on_channels(type(active).cleared, active)
        status = flag((active.size < k) & (norms > signal.negligible).any(), Status.RANK_DEFICIENT)
        indices = jnp.broadcast_to(active.indices, values.shape)
        return SearchResult(indices, values, norms, active.size, status, active.indices)

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        """One factorisation of the whole support serves all channels."""
        slots = jnp.arange(len(found.extra), dtype=jnp.int32)
        support = jnp.where(slots < found.steps, found.extra, A.shape[1])
        fits, norms = jax.vmap(lambda y: least_squares(A, y, support))(y)
        is_same = found.indices[:, :, None] == support[None, None]
        values = jnp.where(is_same, fits[:, None], 0).sum(-1)
        return found._replace(values=values, residual_norm=norms)


def _mapped(module: Any, *fields: str) -> Any:
    """For `vmap`: the axis 0 for these fields, and none for the others."""
    return dataclasses.replace(jax.tree.map(lambda _: None, module), **dict.fromkeys(fields, 0))
