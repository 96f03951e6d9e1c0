"""The lasso's first stage on a CPU: the kernel proposes, and the duality gap decides."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jcs._src.kernels.descend import Evidence, descend
from jcs._src.kernels.runtime.machine import machine
from jcs._src.linalg import tolerance
from jcs._src.operators.base import Operator
from jcs._src.operators.stored import Dense, Sparse
from jcs._src.recovery.core.arguments import Batch
from jcs._src.recovery.core.decoder import Stage, Task
from jcs._src.recovery.core.signal import SearchResult
from jcs._src.status import Status

MOST_ROUNDS = 64  # each may double the support, and few problems take ten


def descent_methods(A: Operator) -> tuple[str, ...]:
    """Those that the kernel runs. For "gram", any operator is written out."""
    if not machine().has_kernels:
        return ()
    return ("working_set", "gram") if isinstance(A, Dense | Sparse) else ("gram",)


def descent(
    method: str,
    task: Task,
    weights: Array | None,
    nonnegative: bool,
    max_steps: int | None,
    rtol: float | None = None,
) -> Stage:
    """The stage before the path; or, given an `rtol`, before primal-dual steps."""
    A, dtype, n = task.A, task.dtype, task.A.shape[1]
    if isinstance(A, Sparse) and method != "gram":
        matrix = A.matrix.rows, A.matrix.cols, A.matrix.values.astype(dtype)
    else:
        matrix = (A.to_dense().astype(dtype),)
    weights = jnp.broadcast_to(jnp.asarray(1 if weights is None else weights, dtype), n)
    allowed = rtol or float(jnp.finfo(dtype).eps) ** 0.5

    def solve(rows: Batch) -> SearchResult:
        assert rows.penalty is not None
        indices, values, residual_norm, rounds, evidence = descend(
            matrix,
            weights,
            rows.y,
            rows.penalty.astype(dtype),
            width=task.max_k,
            max_rounds=min(max_steps or MOST_ROUNDS, MOST_ROUNDS),
            nonnegative=nonnegative,
            may_iterate=rtol is not None,
            rtol=allowed,
            whole_gram=method == "gram",
        )
        # The answer lies at no knot of the path, and its residual gives the dual point.
        extra = jnp.full_like(rounds, n) if rtol is None else jnp.zeros_like(rows.y)
        status = jnp.full_like(rounds, Status.OK.value)
        is_settled = is_optimal(evidence, allowed)
        return SearchResult(indices, values, residual_norm, rounds, status, extra, is_settled)

    return solve


def is_optimal(evidence: Evidence, rtol: float) -> Bool[Array, " rows"]:
    """Whether the gap to the dual point r / overshoot is below `rtol` of the objective."""
    size, loss, cost, slackness, overshoot = evidence
    cut, objective = 1 - 1 / overshoot, loss + cost
    gap = cut * (2 * cut * loss + cost) + slackness
    floor = (tolerance(size.dtype) * size) ** 2 / 2
    return jnp.isfinite(overshoot) & (jnp.minimum(gap, objective) <= rtol * objective + floor)
