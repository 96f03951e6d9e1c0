"""The kernel layer's operations for sparse recovery, as one signal sees them.

They work on the Gram matrix, which squares the condition number. So they settle ordinary signals
quickly, and leave the others to a search on the atoms.
"""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.follow import Followed, follow_op
from jcs._src.kernels.runtime.op import Op
from jcs._src.kernels.support import fit_op, widen_op
from jcs._src.recovery.core.active_set import gram_growth_limit
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.status import Status


def follow(
    signal: Signal,
    rule: Literal["greedy", "positive", "strong", "lasso"],
    width: int,
    k: Index,
    *,
    penalty: Scalar | None = None,
    noise: Scalar | None = None,
) -> Followed:
    """The kernels' pursuit, for `Decoder.shortcut`: up to k ≤ width atoms, while steps are plain.

    The rules are "greedy", as in OMP; "positive", while no coefficient turns negative; "strong",
    while FoBa would drop none; and "lasso". It stops at the penalty or the noise level if one is
    given. The result is a proposal, with `indices`, `values`, `residual_norm` and `steps`.
    """
    goal = next(x for x in (penalty, noise, jnp.zeros_like(signal.negligible)) if x is not None)
    return _apply(
        follow_op,
        signal,
        (signal.D.penalty_weights,),
        (signal.y, signal.correlations, signal.negligible, goal, k),
        width=min(max(width, 1), *signal.D.operator.shape),
        rule=rule,
        by_noise=noise is not None,
        limit=gram_growth_limit(goal.dtype),
    )


def widen(
    signal: Signal,
    scales: Float[Array, " n"],
    indices: Int32[Array, " w"],
    values: Float[Array, " w"],
    k: Index,
    count: int,
    *,
    outside: bool = False,
) -> tuple[Array, Array]:
    """A support with k ≤ count further atoms, and their correlations, as from `widen_op`."""
    row = signal.correlations, indices, values, k
    return _apply(widen_op, signal, (scales,), row, count=count, outside=outside)


def fit(
    signal: Signal, indices: Int32[Array, " w"], k: Index, width: int, ridge: float = 0.0
) -> tuple[Array, Array, Scalar, Flag]:
    """The k ≤ width largest coefficients of a least-squares fit, as from `fit_op`."""
    row = signal.y, signal.correlations, signal.negligible, indices, k
    limit = 2 / ridge**0.5 if ridge else gram_growth_limit(signal.y.dtype)
    return _apply(fit_op, signal, (), row, width=width, ridge=ridge, limit=limit)


def result(end: Followed, is_settled: Flag, *, on_path: bool = False) -> SearchResult:
    found = end.indices, end.values, end.residual_norm, end.steps, jnp.int32(Status.OK)
    return SearchResult(*found, end.boundary if on_path else None, is_settled)


def _apply(op: Op, signal: Signal, shared: Any, row: Any, **options: Any) -> Any:
    D = signal.D
    gram = jnp.zeros((0, D.n), signal.y.dtype) if D.gram is None else D.gram
    tables = D.small_tables or (gram, D.table)
    results = op(*tables, *shared, *(x[None] for x in row), **options)
    return jax.tree.map(lambda x: x[0], results)
