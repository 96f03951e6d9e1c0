"""The shared last step of the decoders that choose a whole support: least squares on it."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int32

from jcs._src.checks import real_dtype
from jcs._src.linalg import length, tolerance
from jcs._src.operators.base import Operator
from jcs._src.operators.bases import ends_in_basis
from jcs._src.operators.probes import affordable_column_norms, patternless
from jcs._src.operators.stored import Dense
from jcs._src.planning.costs import GATHERED_SIGNALS
from jcs._src.planning.workload import Family
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import active_set_of
from jcs._src.recovery.core.decoder import Greedy, Stage, Task
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.estimate import Estimate, RoughEstimate
from jcs._src.recovery.core.signal import Flag, Index, SearchResult, Signal
from jcs._src.recovery.core.stages import searching
from jcs._src.recovery.core.support import FULL_STEPS, Support, is_gathered
from jcs._src.status import Status, flag, gravest

PROBE_ERROR = 2**-8  # about the chance that one dependent atom goes unnoticed


class Choice(NamedTuple):
    """A support, with values near those of its fit, and how its search ended."""

    indices: Int32[Array, " w"]
    values: Inexact[Array, " w"]
    steps: Index | int
    ran_out: Flag | bool


class WholeSupport(Greedy):
    """A decoder built on `Estimate` and `refit`, which take the shortcuts where there are any."""

    _family: ClassVar[Family] = "supports"

    @abc.abstractmethod
    def choose(self, signal: Signal, k: Index, kind: type[Estimate]) -> Choice: ...

    def search(self, signal: Signal, k: Index) -> SearchResult:
        indices, _, steps, ran_out = self.choose(signal, k, Estimate)
        return refit(signal, indices, k, steps, ran_out)

    def shortcut(self, signal: Signal, k: Index) -> SearchResult:
        return self.search(signal, k)

    def _own_methods(self, A: Operator, dtype: DTypeLike) -> tuple[str, ...]:
        return ("products",)

    def _stage(self, method: str, task: Task) -> Stage | None:
        if method != "products":
            return None

        def search(signal: Signal, k: Index) -> SearchResult:
            return refit_by_products(signal, self.choose(signal, k, RoughEstimate), k)

        return searching(
            self, search, self._for_products(task), task, task.chunks.signals_by_products
        )

    def _for_products(self, task: Task) -> Dictionary:
        A = Dense(task.A.matrix.astype(task.dtype)) if isinstance(task.A, Dense) else task.A
        if not self._needs_norms(A):
            return Dictionary._at_own_scale(A, task.dtype, False)
        norms = affordable_column_norms(A).astype(real_dtype(task.dtype))
        if ends_in_basis(A):
            # These columns share one unit, so a short one is barely measured. At unit length it
            # would magnify the rounding of each product, and no fit would converge.
            spares_short = task.is_last and self.normalize is None
            share = 1 / 2 if spares_short else float(jnp.finfo(norms.dtype).eps) ** 0.5
            norms = jnp.maximum(norms, share * norms.mean())
        D = Dictionary(A, norms, normalize=self.normalize is not False)
        wants_table = is_gathered(A) and task.work.signals > GATHERED_SIGNALS
        return D._written_out(False) if wants_table else D


def refit(
    signal: Signal,
    indices: Int32[Array, " w"],
    k: Index,
    steps: Index | int = 0,
    ran_out: Flag | bool = False,
) -> SearchResult:
    """Least squares on up to k atoms, leaving out any that depends on those before it.

    The status is MAX_STEPS if the search `ran_out`, and RANK_DEFICIENT if a residual remains and
    there were too few independent atoms.
    """
    D = signal.D
    indices = indices if len(indices) else jnp.full(1, D.n, jnp.int32)
    too_few = _exceeds_rank(signal, k)
    if D.has_shortcuts:
        indices, values, residual_norm, is_settled = shortcuts.fit(signal, indices, k, len(indices))
    else:
        plain = dataclasses.replace(signal, D=D.plain())
        active, left_out = active_set_of(plain, indices)
        indices, (values, residual_norm) = active.indices, active.cleared(plain)
        too_few, is_settled = too_few | left_out, jnp.bool_(True)
    status = gravest(
        flag(too_few & (residual_norm > signal.negligible), Status.RANK_DEFICIENT),
        flag(ran_out, Status.MAX_STEPS),
    )
    return SearchResult(indices, values, residual_norm, steps, status, is_settled=is_settled)


def refit_by_products(signal: Signal, choice: Choice, k: Index) -> SearchResult:
    """`refit` by conjugate gradients. What they cannot fit is flagged, and is not settled.

    They converge on dependent atoms too, and a small gradient proves nothing there. So they must
    also find known values with no pattern, which have a part along every singular vector.
    """
    (indices, start, steps, ran_out), y = choice, signal.y
    support = Support(signal.D, indices)
    known = jnp.where(indices < signal.D.n, patternless(1, len(indices), y.dtype)[0], 0)

    def fit(y: Array, start: Array, enough: Array) -> tuple[Array, Array, Flag]:
        return support.fit(y, start, enough, FULL_STEPS, tolerance(y.dtype))

    # The error in fitting zeros from the known values is what the steps would fail to find.
    goals = jnp.stack([signal.negligible / 16, jnp.full_like(signal.negligible, PROBE_ERROR / 256)])
    problems = jnp.stack([y, jnp.zeros_like(y)]), jnp.stack([start, known]), goals
    (values, missed), _, is_done = lax.map(lambda problem: fit(*problem), problems)
    # The residual that the steps carry drifts away from the true one.
    residual = y - support.combine(values)
    is_fitted = is_done[0] & (jnp.abs(support.correlate(residual)).max() <= signal.negligible)
    is_determined = length(missed) <= PROBE_ERROR
    values = signal.denoised(values)
    residual_norm = length(y - support.combine(values))
    is_short = _exceeds_rank(signal, k) & (residual_norm > signal.negligible)
    status = gravest(
        flag(is_short | (is_done[1] & ~is_determined), Status.RANK_DEFICIENT),
        flag(ran_out | ~is_fitted | ~is_done[1], Status.MAX_STEPS),
    )
    is_settled = is_fitted & is_determined & is_done[1]
    return SearchResult(indices, values, residual_norm, steps, status, is_settled=is_settled)


def _exceeds_rank(signal: Signal, k: Index) -> Flag:
    return k > jnp.minimum(signal.D.usable.sum(dtype=jnp.int32), len(signal.y))
