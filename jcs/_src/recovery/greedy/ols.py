"""Orthogonal least squares."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jcs._src.kernels.select import argmax
from jcs._src.linalg import abs2, tolerance
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import ActiveSet, BasisSet
from jcs._src.recovery.core.arguments import as_system
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Flag, Index, Signal
from jcs._src.recovery.greedy.omp import OMP, Pursuit
from jcs._src.sparse import DenseLike


def ols(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    noise: ArrayLike = 0.0,
    method: str = "auto",
) -> Recovery:
    """Orthogonal least squares (Chen, Billings and Luo 1989), which SPAMS calls OMP.

    Each step adds the column that leaves the least residual after the refit. That is the rule of
    `omp` for the parts of the columns at right angles to those already chosen, so the two differ
    where columns are correlated. The arguments and statuses are those of `omp`.

    Examples:
        >>> A = jnp.array([[1, 1, 0], [0, 0.3, 0.6], [0, 0, 0.8]])
        >>> y = jnp.array([2.0, -0.3, 0.0])
        >>> jcs.ols(A, y, 2).indices.tolist(), jcs.omp(A, y, 2).indices.tolist()
        ([0, 1], [0, 2])
    """
    A, y = as_system(A, y)
    is_noisy = not isinstance(noise, int | float) or noise != 0
    decoder = OLS(is_noisy, normalize=True)
    return decode(decoder, A, y, k, max_k=max_k, noise=noise if is_noisy else None, method=method)


class Remainders(NamedTuple):
    """The squared norm of each atom's part outside the span of the support."""

    squares: Float[Array, " n"]
    doubt: Float[Array, " n"]  # the most error that subtraction may have left in each

    def less(self, overlaps: Array) -> "Remainders":
        """After the span gains a direction, with which the atoms have these inner products."""
        rounding = tolerance(self.squares.dtype) / 4 * (jnp.abs(overlaps) + jnp.abs(self.squares))
        return Remainders(self.squares - abs2(overlaps), self.doubt + rounding)


class OLS(OMP):
    uses_gram: ClassVar[bool] = False
    rule: ClassVar[shortcuts.Rule] = "orthogonal"

    def pursue(self, signal: Signal, k: Index, capacity: int) -> Pursuit:
        def step(state: tuple[Pursuit, Remainders]) -> tuple[Pursuit, Remainders]:
            (before, steps, _), remainders = state
            assert isinstance(before, BasisSet)
            best, score, remainders = _most_helpful(before, signal, remainders)
            active, added = before.add(signal, best, before.is_resolved(signal, score))
            newest = signal.D.correlate(active.basis[jnp.argmax(before.free_slot)])
            return Pursuit(active, steps + added.astype(jnp.int32), ~added), remainders.less(newest)

        whole = signal.D.usable.astype(signal.negligible.dtype)
        start = Pursuit(ActiveSet.empty(signal, capacity), jnp.int32(0), jnp.bool_(False))
        state = start, Remainders(whole, tolerance(whole.dtype) * whole)
        return lax.while_loop(lambda state: self.goes_on(state[0], signal, k), step, state)[0]


def _most_helpful(
    active: BasisSet, signal: Signal, remainders: Remainders
) -> tuple[Index, Array, Remainders]:
    """The atom that would shrink the residual most, and a score that is negative if none can.

    Each gets the benefit of its doubt. If that matters to the winner, its remainder is worked out
    afresh and the choice is made again, as in a QR factorisation with pivoting.
    """
    D, unit = signal.D, tolerance(signal.negligible.dtype)
    correlations = jnp.abs(active.correlations(signal))
    is_resolved = correlations > unit / 4 * active.residual_norm(signal)

    def choice(remainders: Remainders) -> tuple[Index, Array, Remainders]:
        squares, doubt = remainders
        gains = correlations * lax.rsqrt(jnp.maximum(squares - doubt, unit**2))
        # Those that cannot help come last, the most independent first. Rounding error is no atom.
        ranks = jnp.where(is_resolved, gains, squares + doubt - 2)
        ranks = D.excluding(
            jnp.where(squares + doubt > (2 * unit) ** 2, ranks, -jnp.inf), active.indices
        )
        best = argmax(ranks)
        return best, jnp.where(ranks[best] > -jnp.inf, correlations[best], -1), remainders

    def is_in_doubt(state: tuple[Index, Array, Remainders]) -> Flag:
        best, score, (squares, doubt) = state
        return (score >= 0) & (doubt[best] > unit**0.5 * jnp.abs(squares[best]))

    def examine(state: tuple[Index, Array, Remainders]) -> tuple[Index, Array, Remainders]:
        best, _, (squares, doubt) = state
        _, rest = active._orthogonalized(D.atoms(best[None])[0].astype(signal.y.dtype))
        square = abs2(rest).sum()
        # A spent atom is out for good, whatever doubt the later steps add.
        square = jnp.where(square > (2 * unit) ** 2, square, -2)
        return choice(Remainders(squares.at[best].set(square), doubt.at[best].set(0)))

    return lax.while_loop(is_in_doubt, examine, choice(remainders))
