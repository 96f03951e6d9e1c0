"""Choosing the number of non-zeros from the data."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from jcs._src.checks import is_complex, static_int
from jcs._src.linalg import abs2, length
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import GramSet
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.refit import refit
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Index, Scalar, SearchResult, Signal
from jcs._src.recovery.greedy.omp import OMP
from jcs._src.sparse import DenseLike

MARGIN = 3.5  # beyond the evidence that the best of the columns left would get from noise


def choose_sparsity(
    A: OperatorLike,
    y: DenseLike,
    *,
    max_k: int,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """`omp` at the k that the data supports, for white noise of unknown level.

    It takes the steps of `omp` once, and keeps those up to the least of an extended Bayesian
    information criterion (after Chen and Chen 2008). The result's `steps` is that k, which may be
    0. Its status is MAX_STEPS if the data supports more than `max_k`. Now and then it keeps a
    column that fits only noise, as the fourth does below. The other arguments are those of `omp`.

    Examples:
        >>> A = jcs.gaussian(jax.random.key(0), 60, 100)
        >>> noise = 0.02 * jax.random.normal(jax.random.key(1), (60,))
        >>> y = A @ jnp.zeros(100).at[:3].set(1.0) + noise
        >>> found = jcs.choose_sparsity(A, y, max_k=20)
        >>> int(found.steps), [round(value, 1) for value in found.x.tolist() if value]
        (4, [1.0, 1.0, 1.0, 0.1])
    """
    max_k = static_int(max_k, "max_k")
    return decode(ChosenOMP(is_noisy=False, normalize=normalize), A, y, max_k, method=method)


class ChosenOMP(OMP):
    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        rows, most = _rows_and_steps(signal, k)
        end = shortcuts.follow(signal, "greedy", signal.max_k + 1, most)
        found = _best_start(signal, k, rows, end.indices, end.drift**2, end.residual_norm)
        is_over = (end.steps == most) | (end.residual_norm <= signal.negligible)
        return found._replace(is_settled=is_over & found.is_settled)

    def search(self, signal: Signal, k: Index) -> SearchResult:
        rows, most = _rows_and_steps(signal, k)
        active, _, is_stuck = self.pursue(signal, most, signal.max_k + 1)
        last = active.solution(signal)[1]
        found = _best_start(signal, k, rows, active.indices, abs2(active.coordinates), last)
        is_suspect = is_stuck & (last > signal.negligible) & isinstance(active, GramSet)
        return found._replace(is_settled=~is_suspect)


def _rows_and_steps(signal: Signal, k: Index) -> tuple[Scalar, Index]:
    """One step more shows whether there was room enough. The last row would fit anything."""
    rows = signal.D.count_rows()
    return rows, jnp.minimum(k + 1, rows.astype(jnp.int32) - 1)


def _best_start(
    signal: Signal, k: Index, rows: Scalar, indices: Array, gains: Array, last: Scalar
) -> SearchResult:
    """The fit of the first few steps, given each one's fall in ‖r‖², and the `last` ‖r‖."""
    D, dtype = signal.D, signal.negligible.dtype
    columns = D.usable.sum(dtype=dtype)
    before = lax.cumsum(gains, reverse=True) + last**2 + signal.negligible**2
    after = jnp.append(before[1:], last**2 + signal.negligible**2)

    # For a column at random, a step's evidence is χ². It has two degrees if phases can vary.
    step = jnp.arange(1, len(gains) + 1, dtype=dtype)
    evidence = (rows - step) * jnp.log1p(gains / jnp.where(after > 0, after, 1))
    # As the rows run out, the columns left can fit anything, so choice among them costs more.
    choice = 2 * jnp.log(jnp.maximum((columns - step + 1) / step, 1))
    price = choice * (1 + 2 * (step / jnp.maximum(rows, 1)) ** 2) + MARGIN
    if is_complex(signal.y.dtype):
        has_phases = length(signal.correlations.imag) > signal.negligible * D.n**0.5
        evidence *= jnp.where(has_phases, 2, 1).astype(dtype)
        price = jnp.where(has_phases, _with_two_degrees(price), price)
    totals = jnp.where(indices < D.n, jnp.cumsum(evidence - price), -jnp.inf)
    best = lax.argmax(jnp.pad(totals, (1, 0)), 0, jnp.int32)

    chosen = jnp.minimum(best, k)
    indices = jnp.where(step <= chosen.astype(dtype), indices, D.n)
    return refit(signal, indices[: signal.max_k], chosen, chosen, ran_out=best > k)


def _with_two_degrees(level: Array) -> Array:
    """What χ² with two degrees exceeds as rarely as χ² with one exceeds `level`."""
    return -2 * (log_ndtr(-jnp.sqrt(level)) + math.log(2))
