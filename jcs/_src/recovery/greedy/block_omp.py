"""Matching pursuit over groups of columns."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from jcs._src.kernels.select import argmax
from jcs._src.linalg import abs2
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core.active_set import ActiveSet, GramSet
from jcs._src.recovery.core.arguments import as_system
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Greedy
from jcs._src.recovery.core.groups import Groups
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, SearchResult, Signal
from jcs._src.recovery.greedy.omp import Pursuit
from jcs._src.sparse import DenseLike


def block_omp(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    groups: DenseLike,
    max_k: int | None = None,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Block OMP, which takes whole groups of columns (Eldar, Kuppinger and Bölcskei 2010).

    Each step adds the group whose correlations with the residual have the largest ℓ2 norm. A column
    that depends on those already taken is left out. `groups` gives the group of each column, as an
    integer that is not negative and not traced. k and `max_k` count groups, and the other arguments
    are those of `omp`.

    Examples:
        >>> jcs.block_omp(jnp.eye(3), jnp.array([3.0, 3.0, 4.0]), 1, groups=[0, 0, 1]).x.tolist()
        [3.0, 3.0, 0.0]
    """
    A, y = as_system(A, y)
    decoder = BlockOMP(Groups.of(groups, A.shape[1]), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, method=method)


class BlockOMP(Greedy):
    groups: Groups

    uses_gram: ClassVar[bool] = True

    def width(self, max_k: int) -> int:
        return min(max_k * self.groups.largest, len(self.groups.labels))

    def search(self, signal: Signal, k: Index) -> SearchResult:
        D, groups = signal.D, self.groups

        def add(place: Index, state: tuple[ActiveSet, Flag]) -> tuple[ActiveSet, Flag]:
            column = groups.members[place]
            active, added = state[0].add(signal, column, D.usable[column])
            return active, state[1] | (D.usable[column] & ~added)

        def step(state: tuple[Pursuit, Bool[Array, " groups"]]) -> tuple[Pursuit, Array]:
            (active, steps, _), is_taken = state
            correlations = jnp.abs(active.correlations(signal))
            scores = jnp.where(is_taken, -1, groups.sums(abs2(D.scores(correlations))))
            best = argmax(scores)
            strongest = jnp.where(groups.labels == best, correlations, 0).max()
            wanted = (scores[best] > 0) & active.is_resolved(signal, strongest)
            first, last = groups.starts[best], groups.starts[best + wanted.astype(jnp.int32)]
            wider, left_out = lax.fori_loop(first, last, add, (active, jnp.bool_(False)))
            # The Gram matrix cannot tell a dependent column from one that is nearly so.
            is_stuck = (wider.size == active.size) | (left_out & isinstance(active, GramSet))
            pursuit = Pursuit(wider, steps + (~is_stuck).astype(jnp.int32), is_stuck)
            return pursuit, is_taken.at[best].set(True)

        empty = ActiveSet.empty(signal, self.width(signal.max_k))
        start = Pursuit(empty, jnp.int32(0), jnp.bool_(False)), jnp.zeros(groups.count, bool)
        end, _ = lax.while_loop(lambda s: ~s[0].is_stuck & (s[0].steps < k), step, start)
        return end.result(signal)
