"""The whole lasso path."""

from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.linalg import tolerance
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.recovery.convex.homotopy import Knot, advance, on_segment
from jcs._src.recovery.core.arguments import as_system, optional_int
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Decoder
from jcs._src.recovery.core.result import to_dense
from jcs._src.recovery.core.signal import Flag, Index, Scalar, SearchResult, Signal
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag, gravest


class LassoPath(eqx.Module):
    """The knots of a lasso path. Between them, the solution is linear in the penalty.

    The knot axis has a fixed length: past the first `count`, the last knot is repeated.

    Attributes:
        penalties: The penalty at each knot, decreasing.
        indices: The support at each knot, padded with n.
        values: The coefficients at each knot, by decreasing magnitude.
        residual_norm: ‖y − Ax‖ at each knot.
        count: The number of knots.
        status: A `Status` code for the whole path.
        n: The length of x.
    """

    penalties: Float[Array, "*batch knots"]
    indices: Int32[Array, "*batch knots k"]
    values: Float[Array, "*batch knots k"]
    residual_norm: Float[Array, "*batch knots"]
    count: Int32[Array, "*batch"]
    status: Int32[Array, "*batch"]
    n: int = eqx.field(static=True)

    @property
    def x(self) -> Float[Array, "*batch knots n"]:
        """The solution at each knot, as a dense vector."""
        return to_dense(self.indices, self.values, self.status[..., None], self.n)


def lasso_path(
    A: OperatorLike,
    y: DenseLike,
    *,
    max_k: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
) -> LassoPath:
    """The knots of the lasso's solution, from the penalty ‖Aᵀy‖∞ down to 0 (Efron et al. 2004).

    Args:
        A: A real m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        max_k: End the path where a further variable would enter. By default, min(m, n).
        max_steps: The length of the knot axis, by default 4·max_k + 8. A path that needs more
            has status MAX_STEPS.

    Examples:
        >>> path = jcs.lasso_path(jnp.eye(2), jnp.array([3.0, 1.0]))
        >>> path.penalties[: path.count].tolist(), path.x[1].tolist()
        ([3.0, 1.0, 0.0], [2.0, 0.0])
    """
    A, y = as_system(A, y, "lasso_path")
    width = optional_int(max_k, "max_k") or min(A.shape)
    decoder = Path(optional_int(max_steps, "max_steps") or 4 * width + 8)
    return cast(LassoPath, decode(decoder, A, y, width, method=method))


class Path(Decoder):
    knots: int = eqx.field(static=True)

    _safe_method: ClassVar[str] = "path"

    def search(self, signal: Signal, k: Index) -> SearchResult:
        def describe(knot: Knot) -> tuple[Array, ...]:
            answer, penalty = (
                knot.answer(signal),
                knot.penalty * signal.D.penalty_unit * signal.unit,
            )
            point = knot.active.indices, answer.values, answer.residual_norm
            return *point, penalty, knot.boundary, answer.solves_lasso(signal, knot.penalty)

        def step(state: tuple[Knot, Index, Any]) -> tuple[Knot, Index, Any]:
            previous, count, log = state
            knot = advance(signal, previous, k)
            # Tied events share one knot.
            is_new = knot.penalty < previous.penalty * (1 - tolerance(signal.y.dtype))
            count = jnp.maximum(count + is_new.astype(jnp.int32), 1)
            return (
                knot,
                count,
                jax.tree.map(lambda x, y: x.at[count - 1].set(y), log, describe(knot)),
            )

        def goes_on(state: tuple[Knot, Index, Any]) -> Flag:
            knot, count, _ = state
            return knot.goes_on & (count < self.knots) & (knot.steps < 2 * self.knots + k)

        first = Knot.first(signal, signal.max_k)
        blank = (
            first.active.indices,
            first.values,
            first.penalty,
            first.penalty,
            first.boundary,
            first.arrived,
        )
        log = jax.tree.map(lambda x: jnp.zeros((self.knots, *x.shape), x.dtype), blank)
        end, count, log = lax.while_loop(goes_on, step, (first, jnp.int32(0), log))

        filled = jnp.minimum(jnp.arange(self.knots, dtype=jnp.int32), count - 1)
        indices, values, residual_norm, penalty, boundary, is_solved = (x[filled] for x in log)
        status = gravest(
            flag(end.goes_on | ~is_solved.all(), Status.MAX_STEPS),
            flag(end.is_blocked & (end.active.size < k), Status.RANK_DEFICIENT),
        )
        return SearchResult(indices, values, residual_norm, count, status, (penalty, boundary))

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        def at_knot(indices: Array, values: Array, boundary: Array) -> tuple[Any, ...]:
            knot, penalty = on_segment(A, y, SearchResult(indices, values, extra=boundary))
            return knot.values, knot.residual_norm, penalty

        boundaries = found.extra[1]
        values, norms, penalties = jax.vmap(at_knot)(found.indices, found.values, boundaries)
        return found._replace(values=values, residual_norm=norms, extra=(penalties, boundaries))

    def finish(self, found: SearchResult, n: int) -> LassoPath:
        knots = found.extra[0], found.indices, found.values, found.residual_norm
        return LassoPath(*knots, jnp.asarray(found.steps), jnp.asarray(found.status), n)
