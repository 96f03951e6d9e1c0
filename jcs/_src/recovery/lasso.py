"""The lasso, stopped at a penalty or at a number of non-zeros."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jcs._src.kernels.pursuit.plan import follows_exits
from jcs._src.linalg import reciprocal
from jcs._src.operators.base import Operator
from jcs._src.recovery import shortcuts
from jcs._src.recovery.algorithm import SearchResult
from jcs._src.recovery.arguments import DecodingProblem, optional_int
from jcs._src.recovery.certificate import Answer, is_stationary
from jcs._src.recovery.decode import decode
from jcs._src.recovery.homotopy import Homotopy, follow, on_segment
from jcs._src.recovery.primal_dual import PATH_LIMIT, PrimalDual
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.signal import Index, Scalar, Signal
from jcs._src.status import Status, flag, gravest


def lasso(
    A: Any,
    y: Any,
    penalty: ArrayLike,
    *,
    max_k: int | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> Recovery:
    """The minimiser of ½‖y − Ax‖² + penalty·‖x‖₁ (Tibshirani 1996), for real data.

    It follows the exact path if `max_k` is given or min(m, n) ≤ 1024. Otherwise it iterates,
    with products with A alone. scikit-learn's `alpha` is penalty / m.

    Args:
        A: An m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        penalty: One number, or one for each signal. It may be traced.
        max_k: Room for non-zeros. If the solution has more, the status is MAX_STEPS and the
            result is the last point that fits. By default there is room for any solution.
        rtol: The relative duality gap at which iterating stops; see `basis_pursuit`.
        max_steps: The most knots or iterations; see `basis_pursuit`.

    Examples:
        >>> jcs.lasso(jnp.eye(3), jnp.array([3.0, 3.0, 1.0]), 0.5).x.tolist()
        [2.5, 2.5, 0.5]
    """
    problem = DecodingProblem.of(A, y, real_for="lasso", penalty=penalty)
    shape, max_k = problem.A.shape, optional_int(max_k, "max_k")
    iterative = PrimalDual.of(problem, rtol, max_steps, is_lasso=True)
    if max_k is None and min(shape) > PATH_LIMIT:
        return decode(iterative, problem)
    return decode(Lasso(max_k or min(shape), optional_int(max_steps, "max_steps")), problem)


def lasso_lars(
    A: Any,
    y: Any,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    refit: bool = False,
    max_steps: int | None = None,
) -> Recovery:
    """The lasso at the knot where a (k+1)th variable first enters (Efron et al. 2004).

    For real data. The coefficients are shrunk, unless `refit` replaces them by least squares on
    the same support. `max_steps` caps the knots, by default at 16k + 1024. The other arguments are
    those of `omp`.

    Examples:
        >>> jcs.lasso_lars(jnp.eye(3), jnp.array([4.0, 3.0, 1.0]), 2).x.tolist()
        [3.0, 2.0, 0.0]
    """
    problem = DecodingProblem.of(A, y, k, max_k, real_for="lasso_lars")
    max_steps = optional_int(max_steps, "max_steps")
    return decode(LassoLars(problem.max_k, max_steps, bool(refit)), problem)


class Lasso(Homotopy):
    def shortcut(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        penalty = level * reciprocal(signal.D.norms.max())
        end = shortcuts.follow(signal, "lasso", self.width, jnp.int32(self.width), penalty=penalty)
        is_settled = (end.boundary == signal.D.n) & is_stationary(signal, end, penalty)
        return shortcuts.result(end, is_settled, on_path=True)

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        room = jnp.int32(self.width)
        end = follow(signal, self.width, room, self.max_steps, penalty=level)
        answer = end.answer(signal)
        is_solved = end.arrived & answer.solves_lasso(signal, end.penalty)
        status = gravest(
            flag(~is_solved, Status.MAX_STEPS),
            flag(end.is_blocked & (end.active.size < room), Status.RANK_DEFICIENT),
        )
        return end.result(answer, status)

    def equations(self, A: Operator, y: Array, level: Scalar, found: SearchResult) -> Any:
        return *on_segment(A, y, found, penalty=level)[:2], None


class LassoLars(Homotopy):
    refit: bool = eqx.field(static=True)

    uses_gram: ClassVar[bool] = True

    @property
    def outlasts_shortcut(self) -> bool:
        return not follows_exits()

    def usual_width(self, m: int) -> int:
        return self.width

    def shortcut(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        end = shortcuts.follow(signal, "lasso", self.width, k)
        is_full = (end.indices < signal.D.n).sum(dtype=jnp.int32) == k
        is_settled = jnp.where(
            end.boundary < signal.D.n,
            is_full & is_stationary(signal, end),
            (end.penalty == 0) & (end.residual_norm <= signal.negligible),
        )
        if self.refit:
            indices, values, residual_norm, is_accurate = shortcuts.fit(
                signal, end.indices, k, len(end.indices)
            )
            end = end._replace(indices=indices, values=values, residual_norm=residual_norm)
            is_settled &= is_accurate
        return shortcuts.result(end, is_settled, on_path=True)

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        end = follow(signal, self.width, k, self.max_steps)
        answer = end.answer(signal)
        is_solved = ~end.goes_on & ~end.is_overdue & answer.solves_lasso(signal, end.penalty)
        is_short = ~end.goes_on & (end.active.size < k) & (answer.residual_norm > answer.rounding)
        status = gravest(flag(~is_solved, Status.MAX_STEPS), flag(is_short, Status.RANK_DEFICIENT))
        if self.refit:
            values, _ = end.active.solution(signal)
            answer = Answer.of(signal, end.active, end.signed_weights, values)
        return end.result(answer, status)

    def equations(self, A: Operator, y: Array, level: Scalar, found: SearchResult) -> Any:
        if self.refit:
            return super().equations(A, y, level, found)
        return *on_segment(A, y, found)[:2], None
