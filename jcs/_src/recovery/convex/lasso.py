"""The lasso, by columns or by groups, stopped at a penalty or at a number of non-zeros."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from jcs._src.checks import is_complex
from jcs._src.kernels.runtime.machine import machine
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.planning.choice import ends_on_path
from jcs._src.recovery.convex.certificate import Answer, is_stationary
from jcs._src.recovery.convex.descent import descent, descent_methods
from jcs._src.recovery.convex.homotopy import Homotopy, follow, on_segment
from jcs._src.recovery.convex.penalty import Penalty, are_weights
from jcs._src.recovery.convex.primal_dual import IterativeLasso
from jcs._src.recovery.convex.saddle import Stop
from jcs._src.recovery.convex.working_set.stage import working_sets
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.arguments import as_system, as_weights, optional_int
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Stage, Task
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.groups import Groups
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag, gravest


def lasso(
    A: OperatorLike,
    y: DenseLike,
    penalty: ArrayLike,
    *,
    weights: DenseLike | None = None,
    nonnegative: bool = False,
    max_k: int | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    method: str = "auto",
) -> Recovery:
    """The minimiser of ½‖y − Ax‖² + penalty·Σ weightsⱼ·|xⱼ| (Tibshirani 1996).

    scikit-learn's `alpha` is penalty / m.

    Args:
        A: An m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        penalty: One number, or one for each signal. It may be traced.
        weights: One for each column, by default 1. A weight of 0 leaves its column unpenalised.
        nonnegative: Keep the coefficients non-negative. For real data only.
        max_k: Room for non-zeros. If the solution has more, the status is MAX_STEPS and the
            result is the last point of the path that fits, or after primal-dual steps the largest
            entries. By default there is room for any solution.
        rtol: The relative duality gap at which iterating stops; see `basis_pursuit`.
        max_steps: The most knots or iterations; see `basis_pursuit`.
        method: As for `omp`.

    Examples:
        >>> jcs.lasso(jnp.eye(3), jnp.array([3.0, 3.0, 1.0]), 0.5).x.tolist()
        [2.5, 2.5, 0.5]
        >>> jcs.lasso(jnp.eye(3), jnp.array([3.0, 3.0, 1.0]), 0.5, weights=[1, 0, 4]).x.tolist()
        [2.5, 3.0, 0.0]
    """
    A, y = as_system(A, y, "the non-negative lasso" if nonnegative else None)
    if weights is not None:
        weights = as_weights(weights, "weights", A.shape[1], "column", y.dtype)
    max_k, stop = optional_int(max_k, "max_k"), Stop.of(y.dtype, rtol, max_steps)
    decoder, width = None, max_k or min(A.shape)
    if not is_complex(y.dtype):
        decoder = Lasso(optional_int(max_steps, "max_steps"), weights, bool(nonnegative))
    if decoder is None or not ends_on_path(min(width, *A.shape), method):
        cost, width = Penalty.of(weights, None, bool(nonnegative)), max_k or A.shape[1]
        decoder = IterativeLasso(stop, cost, decoder)
    return decode(decoder, A, y, width, penalty=penalty, method=method)


def group_lasso(
    A: OperatorLike,
    y: DenseLike,
    penalty: ArrayLike,
    *,
    groups: DenseLike,
    weights: DenseLike | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    method: str = "auto",
) -> Recovery:
    """Minimises ½‖y − Ax‖² + penalty·Σ weights[g]·‖x[g]‖₂ over groups g (Yuan and Lin 2006).

    It keeps or drops the columns of a group together.

    Args:
        groups: The group of each column, as an integer that is not negative and not traced.
        weights: One for each group, in the order of their numbers; by default 1. Where groups
            differ in size, the root of each size is usual. The others are as for `lasso`.

    Examples:
        >>> found = jcs.group_lasso(jnp.eye(3), jnp.array([3.0, 4.0, 2.0]), 2.5, groups=[0, 0, 1])
        >>> [round(value, 1) for value in found.x.tolist()]
        [1.5, 2.0, 0.0]
    """
    A, y = as_system(A, y)
    partition = Groups.of(groups, A.shape[1])
    if weights is not None:
        weights = as_weights(weights, "weights", partition.count, "group", y.dtype)
        weights = weights[partition.labels] if weights.ndim else weights
    decoder = IterativeLasso(
        Stop.of(y.dtype, rtol, max_steps), Penalty.of(weights, partition, False)
    )
    return decode(decoder, A, y, A.shape[1], penalty=penalty, method=method)


def lasso_lars(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    refit: bool = False,
    max_steps: int | None = None,
    method: str = "auto",
) -> Recovery:
    """The lasso at the knot where a (k+1)th variable first enters (Efron et al. 2004).

    For real data. The coefficients are shrunk, unless `refit` replaces them by least squares on
    the same support. `max_steps` caps the knots, by default at 16k + 1024. The other arguments are
    those of `omp`.

    Examples:
        >>> jcs.lasso_lars(jnp.eye(3), jnp.array([4.0, 3.0, 1.0]), 2).x.tolist()
        [3.0, 2.0, 0.0]
    """
    decoder = LassoLars(optional_int(max_steps, "max_steps"), bool(refit))
    return decode(decoder, *as_system(A, y, "lasso_lars"), k, max_k=max_k, method=method)


class Lasso(Homotopy):
    weights: Float[Array, "*n"] | None
    nonnegative: bool = eqx.field(static=True)

    @property
    def is_valid(self) -> Flag:
        return are_weights(self.weights)

    def dictionary(self, A: Operator, dtype: DTypeLike, gram: bool) -> Dictionary:
        return Dictionary.of(A, dtype, gram=gram, weights=self.weights)

    def _compiled_methods(self, A: Operator) -> tuple[str, ...]:
        return descent_methods(A)

    def _own_methods(self, A: Operator, dtype: DTypeLike) -> tuple[str, ...]:
        return ("working_set",)

    def _stage(self, method: str, task: Task) -> Stage | None:
        if method in task.work.compiled:
            return descent(method, task, self.weights, self.nonnegative, self.max_steps)
        if method != "working_set":
            return None
        cost = Penalty(self.weights, None, self.nonnegative)
        return working_sets(self, task, cost, self.max_steps, by_noise=False)

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        end = shortcuts.follow(signal, "lasso", signal.max_k, k, penalty=signal.penalty)
        is_settled = (end.boundary == signal.D.n) & is_stationary(signal, end, signal.penalty)
        if self.nonnegative:
            is_settled &= (end.values >= 0).all()
        return self.proposal(end, is_settled)

    def search(self, signal: Signal, k: Index) -> SearchResult:
        goal = {"penalty": signal.penalty, "nonnegative": self.nonnegative}
        end = follow(signal, signal.max_k, k, self.max_steps, **goal)
        answer = end.answer(signal)
        is_solved = end.arrived & answer.solves_lasso(signal, end.penalty, self.nonnegative)
        status = gravest(
            flag(~is_solved, Status.MAX_STEPS),
            flag(end.is_blocked & (end.active.size < k), Status.RANK_DEFICIENT),
        )
        return end.result(answer, status)

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        return on_segment(A, y, found, penalty=penalty, weights=self.weights)[0]


class LassoLars(Homotopy):
    refit: bool = eqx.field(static=True)

    uses_gram: ClassVar[bool] = True

    @property
    def outlasts_shortcut(self) -> bool:
        """Only a CPU's kernel goes on where a variable leaves."""
        return not machine().has_kernels

    @property
    def _other_method(self) -> None:
        return None

    def usual_width(self, m: int, max_k: int) -> int:
        return max_k

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        end = shortcuts.follow(signal, "lasso", signal.max_k, k)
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
        return self.proposal(end, is_settled)

    def search(self, signal: Signal, k: Index) -> SearchResult:
        end = follow(signal, signal.max_k, k, self.max_steps)
        answer = end.answer(signal)
        is_solved = ~end.goes_on & ~end.is_overdue & answer.solves_lasso(signal, end.penalty)
        is_short = ~end.goes_on & (end.active.size < k) & (answer.residual_norm > answer.rounding)
        status = gravest(flag(~is_solved, Status.MAX_STEPS), flag(is_short, Status.RANK_DEFICIENT))
        if self.refit:
            values, _ = end.active.solution(signal)
            answer = Answer.of(signal, end.active, end.signed_weights, values)
        return end.result(answer, status)

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        if self.refit:
            return super().equations(A, y, noise, penalty, found)
        return on_segment(A, y, found)[0]
