"""Basis pursuit."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jcs._src.checks import is_complex
from jcs._src.linalg import reciprocal
from jcs._src.operators.base import Operator
from jcs._src.recovery import shortcuts
from jcs._src.recovery.algorithm import SearchResult
from jcs._src.recovery.arguments import DecodingProblem, optional_int
from jcs._src.recovery.certificate import gap_allowed, is_least_norm
from jcs._src.recovery.decode import decode
from jcs._src.recovery.homotopy import Homotopy, follow, on_segment
from jcs._src.recovery.primal_dual import PATH_LIMIT, PrimalDual
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.signal import Index, Scalar, Signal, length
from jcs._src.status import Status, flag, gravest


def basis_pursuit(
    A: Any,
    y: Any,
    *,
    noise: ArrayLike = 0.0,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> Recovery:
    """The x of least ‖x‖₁ with ‖y − Ax‖ ≤ noise (Chen, Donoho and Saunders 1998).

    A real problem with min(m, n) ≤ 1024 is solved exactly, by following the lasso path. A larger
    or a complex one is solved by iterating, with products with A alone.

    Args:
        A: An m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        noise: The bound on the residual's norm: one number, or one for each signal. It may be
            traced.
        rtol: The relative duality gap and excess residual at which iterating stops. By default,
            3e-5 in single precision and 1e-9 in double.
        max_steps: The most knots (by default 16·min(m, n) + 1024) or iterations (20,000).

    Returns:
        A `Recovery`. If no x meets the bound, the status is RANK_DEFICIENT, and x is the
        least-squares solution of least ℓ1 norm.

    Examples:
        >>> A = jcs.gaussian(jax.random.key(0), 20, 50)
        >>> x = jnp.zeros(50).at[7].set(2.0).at[30].set(-1.0)
        >>> bool(jnp.allclose(jcs.basis_pursuit(A, A @ x).x, x, atol=1e-5))
        True
    """
    problem = DecodingProblem.of(A, y, noise=noise)
    iterative = PrimalDual.of(problem, rtol, max_steps, is_lasso=False)
    rank = min(problem.A.shape)
    if rank > PATH_LIMIT or is_complex(problem.y.dtype):
        return decode(iterative, problem)
    return decode(BasisPursuit(rank, optional_int(max_steps, "max_steps")), problem)


class BasisPursuit(Homotopy):
    def shortcut(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        end = shortcuts.follow(signal, "lasso", self.width, jnp.int32(self.width), noise=level)
        is_settled = (end.boundary == signal.D.n) & is_least_norm(signal, end, level)
        return shortcuts.result(end, is_settled, on_path=True)

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        end = follow(signal, self.width, jnp.int32(self.width), self.max_steps, noise=level)
        answer = end.answer(signal)
        # At λ = 0 the residual vanishes, but the dual point of the last knot still serves.
        penalty = jnp.where(end.penalty > 0, end.penalty, end.previous)
        # That knot may be mere rounding, and the residual then swamps its part in the dual point.
        pull, rest = length(end.direction), end.active.residual_norm(signal)
        is_swamped = penalty * pull < gap_allowed(rest) * rest
        penalty = jnp.where(is_swamped, length(signal.y) * reciprocal(pull), penalty)
        is_solved = end.arrived & answer.solves_basis_pursuit(signal, level, penalty)
        is_infeasible = end.arrived & (end.active.residual_norm(signal) > answer.bound(level))
        status = gravest(
            flag(~is_solved, Status.MAX_STEPS),
            flag(is_infeasible | end.is_blocked, Status.RANK_DEFICIENT),
        )
        return end.result(answer, status)

    def equations(self, A: Operator, y: Array, level: Scalar, found: SearchResult) -> Any:
        return *on_segment(A, y, found, noise=level)[:2], None
