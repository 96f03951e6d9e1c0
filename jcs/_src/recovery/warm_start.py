"""The ordinary first steps of a search on the Gram matrix, taken by the quickest means.

The search goes on from wherever they stop, and decides every unusual case and status.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.checks import is_complex
from jcs._src.kernels.pursuit import pursuit_op
from jcs._src.recovery.active_set import ActiveSet, GramSet
from jcs._src.recovery.signal import Index, Scalar, Signal


def warm_start(
    signal: Signal,
    empty: ActiveSet,
    k: Index,
    weights: Array | None = None,
    penalty: Array | None = None,
) -> tuple[ActiveSet, Float[Array, " w"], Scalar]:
    """The active set after up to k steps of OMP; or, given `weights`, of the path from `penalty`.

    Also returned are the path's signed weights and penalty.
    """
    penalty = signal.negligible if penalty is None else penalty
    if not isinstance(empty, GramSet) or is_complex(signal.y.dtype):
        return empty, jnp.zeros_like(empty.coordinates), penalty
    one = signal.correlations, signal.negligible, penalty, k
    found = pursuit_op(
        signal.D.gram,
        signal.D.norms if weights is None else weights,
        *(x[None] for x in one),
        width=len(empty.indices),
        lasso=weights is not None,
        limit=empty.limit,
    )
    *active, signed_weights, reached = (x[0] for x in found)
    return GramSet(*active, n=empty.n), signed_weights, reached
