"""The kernel layer's operations for sparse recovery, as one signal sees them.

They work on the Gram matrix or on parts of it, which squares the condition number. So they settle
ordinary signals quickly, and leave the others to a search on the atoms.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.follow import Followed, follow_op, follow_rows_op
from jcs._src.kernels.pursuit.rows import rows_held
from jcs._src.kernels.support import fit_op, fit_own_op, widen_op
from jcs._src.kernels.support.xla import joined
from jcs._src.linalg import reciprocal
from jcs._src.recovery.core.active_set import gram_growth_limit
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.status import Status

Rule = Literal["greedy", "positive", "strong", "foba", "orthogonal", "lasso"]


def follow(
    signal: Signal,
    rule: Rule,
    width: int,
    k: Index,
    *,
    penalty: Scalar | None = None,
    noise: Scalar | None = None,
) -> Followed:
    """The kernels' pursuit, for `Decoder.shortcut`: up to k ≤ width atoms, while steps are plain.

    The rules are "greedy", as in OMP; "positive", while no coefficient turns negative; "strong",
    while FoBa would drop none; "foba", for its best k/2 on the way to k; "orthogonal", as in `ols`;
    and "lasso". It stops at the penalty or the noise level if one is given. The result is a
    proposal, with `indices`, `values`, `residual_norm` and `steps`.
    """
    goal = next(x for x in (penalty, noise, jnp.zeros_like(signal.negligible)) if x is not None)
    D, op, tables = signal.D, follow_op, _tables(signal.D)
    if D.gram is None and D.small_tables is None:
        op = functools.partial(follow_rows_op, held=rows_held(D.n))
        tables = D.operator.to_dense().astype(goal.dtype), reciprocal(D.norms)
    return _apply(
        op,
        (*tables, D.penalty_weights),
        (signal.y, signal.correlations, signal.negligible, goal, k),
        width=min(max(width, 1), *D.operator.shape),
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
    D, row = signal.D, (signal.correlations, indices, values, k)
    if D._is_bare:
        rest = signal.correlations - D.correlate(D.combine(indices, values))
        return joined(rest, scales, indices, k, count, outside)
    return _apply(widen_op, (*_tables(D), scales), row, count=count, outside=outside)


def fit(
    signal: Signal, indices: Int32[Array, " w"], k: Index, width: int, ridge: float = 0.0
) -> tuple[Array, Array, Scalar, Flag]:
    """The k ≤ width largest coefficients of a least-squares fit, as from `fit_op`."""
    D, y, negligible = signal.D, signal.y, signal.negligible
    limit = 2 / ridge**0.5 if ridge else gram_growth_limit(y.dtype)
    options = {"width": width, "ridge": ridge, "limit": limit}
    if not D._is_bare:
        row = y, signal.correlations, negligible, indices, k
        return _apply(fit_op, _tables(D), row, **options)
    slots = jnp.where(indices < D.n, jnp.arange(len(indices), dtype=jnp.int32), len(indices))
    row = D.atoms(indices), y, signal.correlations_at(indices), negligible, slots, k
    kept, *found = _apply(fit_own_op, (), row, **options)
    return indices.at[kept].get(mode="fill", fill_value=D.n), *found


def result(end: Followed, is_settled: Flag, *, on_path: bool = False) -> SearchResult:
    found = end.indices, end.values, end.residual_norm, end.steps, jnp.int32(Status.OK)
    return SearchResult(*found, end.boundary if on_path else None, is_settled)


def _tables(D: Dictionary) -> tuple[Any, Any]:
    gram = jnp.zeros((0, D.n), D.norms.dtype) if D.gram is None else D.gram
    return D.small_tables or (gram, D.table)


def _apply(op: Callable[..., Any], shared: Any, row: Any, **options: Any) -> Any:
    results = op(*shared, *(x[None] for x in row), **options)
    return jax.tree.map(lambda x: x[0], results)
