"""Columns that are short because they are barely measured, and not because of their units.

At unit length such a column looks as good as any other, and gets a huge coefficient. A alone cannot
tell the two kinds apart, so a signal that took one is searched again with the columns at their own
scale, and keeps the answer that explains it more cheaply.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.linalg import abs2, norm, reciprocal, scale, tolerance
from jcs._src.operators.base import Operator
from jcs._src.operators.fourier import FourierRows
from jcs._src.operators.hadamard import HadamardRows
from jcs._src.operators.probes import patternless
from jcs._src.operators.sparse_columns import SparseColumns
from jcs._src.planning.runner import merged
from jcs._src.recovery.core.arguments import Batch
from jcs._src.recovery.core.decoder import Stage
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.signal import Scalar, SearchResult
from jcs._src.status import Status

SHORT = 1 / 4  # of the longest column; one such puts in doubt all of up to twice that share
UNEVEN = 3 / 2  # how much more unevenly columns in mixed units cover the rows than unit ones do


def may_be_short(A: Operator) -> bool:
    """A tall matrix can determine every coefficient, and these kinds measure all columns alike."""
    is_even = isinstance(A, HadamardRows | FourierRows | SparseColumns)
    return A.shape[0] <= A.shape[1] and not is_even


class ShortColumns(NamedTuple):
    """The columns in doubt, and how many rows are not zero."""

    is_short: Bool[Array, " n"]
    rows: Scalar

    @classmethod
    def of(cls, D: Dictionary) -> "ShortColumns":
        """None is in doubt if unit length evens the matrix out, as it does for mixed units."""
        A, shares = D.operator, D.norms * reciprocal(D.norms.max())
        is_short = D.usable & (shares < SHORT)

        def examine() -> ShortColumns:
            probes = patternless(8, A.shape[0], A.dtype)
            seen = scale(A._rmatvec(probes), reciprocal(D.norms), -1)
            # ‖G‖²/trace(G)² for G = AAᴴ, with the columns as they are and at unit length.
            weights = jnp.stack([shares**2, D.usable.astype(shares.dtype)])
            weights *= reciprocal(weights.sum(1, keepdims=True) * D.norms[None])
            mixed = seen[None] * weights[:, None].astype(seen.dtype)
            images = A._matvec(mixed.reshape(-1, D.n)).reshape(2, len(probes), -1)
            own, unit = abs2(images).sum((1, 2))
            rows = (images[1, 0] != 0).sum(dtype=shares.dtype)
            return cls(D.usable & (shares < 2 * SHORT) & (own < UNEVEN * unit), rows)

        return replace_if(is_short.any(), cls(is_short, jnp.ones_like(shares[0])), examine)

    def stage(self, on: Callable[[Dictionary], Stage], D: Dictionary, is_last: bool) -> Stage:
        """The stage `on(D)`, which leaves a signal that took a short column to the last stage.

        That one is compiled once, and runs a second time only if there is such a signal.
        """

        def passed_on(rows: Batch) -> SearchResult:
            found = on(D)(rows)
            return found._replace(is_settled=found.is_settled & (self._count(found)[1] == 0))

        def twice(rows: Batch) -> SearchResult:
            own = jnp.where(D.usable, D.norms.max(), D.norms)
            search = jax.jit(lambda norms: on(D._rescaled(norms))(rows))

            def step(state: tuple[Array, SearchResult]) -> tuple[Array, SearchResult]:
                turn, old = state
                new = search(jnp.where(turn == 0, D.norms, own))
                return turn + 1, merged((turn == 0) | self._prefers(new, old, rows.y), new, old)

            def goes_on(state: tuple[Array, SearchResult]) -> Array:
                return state[0] < 1 + self._count(state[1])[1].any().astype(jnp.int32)

            nothing = jax.tree.map(jnp.zeros_like, search.eval_shape(D.norms))
            return lax.while_loop(goes_on, step, (jnp.int32(0), nothing))[1]

        return twice if is_last else passed_on

    def _count(self, found: SearchResult) -> tuple[Array, Array]:
        """How many columns each signal took, and how many short ones; for channels, the mean."""
        is_used = found.values != 0
        is_short = is_used & self.is_short.at[found.indices].get(mode="clip")
        used, short = (x.sum(-1, dtype=self.rows.dtype) for x in (is_used, is_short))
        return (used.mean(1), short.mean(1)) if used.ndim > 1 else (used, short)

    def _prefers(self, new: SearchResult, old: SearchResult, y: Array) -> Bool[Array, " signals"]:
        """A column must shrink the residual more than noise would, and a short one twice over."""
        (new_used, new_short), (used, short) = self._count(new), self._count(old)
        new_misfit, misfit, size = (
            norm(jax.vmap(jnp.ravel)(x)) for x in (new.residual_norm, old.residual_norm, y)
        )
        floor = tolerance(y.dtype) * size
        ratio = jnp.maximum(new_misfit, floor) * reciprocal(jnp.maximum(misfit, floor))
        loss = jnp.maximum(self.rows - used, 1) * jnp.log(ratio)
        # An answer that is small because it failed earns nothing by that.
        used = jnp.where(old.status == Status.OK.value, used, jnp.maximum(used, new_used))
        saving = (used + short - new_used - new_short) * math.log(len(self.is_short))
        return (short > 0) & (loss <= saving)
