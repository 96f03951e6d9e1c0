"""The shared last step of the decoders that choose a whole support: least squares on it."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Int32

from jcs._src.kernels.factor import inverse_cholesky
from jcs._src.kernels.loops import replace_if
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.pursuit.plan import factorises_supports
from jcs._src.operators.base import Operator
from jcs._src.recovery.active_set import active_set_of, gram_growth_limit
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal, length
from jcs._src.status import Status, flag, gravest

Fit = tuple[Int32[Array, " w"], Array, Scalar, Flag]  # indices, values, ‖r‖, and any atom left out


class WholeSupport(Algorithm):
    """A decoder that chooses a support and ends in `refit`, which is accurate on any atoms."""

    stops_short_on_gram: ClassVar[bool] = False

    def dictionary(self, A: Operator, dtype: DTypeLike, gram_pays: bool) -> Dictionary:
        gram_pays &= self.uses_gram and factorises_supports(dtype)
        return Dictionary.of(A, dtype, gram=gram_pays)


def refit(
    signal: Signal, indices: Int32[Array, " w"], k: Index, steps: Index, ran_out: Flag | bool
) -> SearchResult:
    """Fits the atoms at `indices`, leaving out any that depends on those before it."""
    D = signal.D
    if D.gram is None or not factorises_supports(D.gram.dtype):
        fit = _atom_by_atom(signal, indices)
    else:
        fit, is_accurate = _on_gram(signal, indices)
        fit = replace_if(~is_accurate, fit, lambda: _atom_by_atom(signal, indices))
    indices, values, residual_norm, left_out = fit
    too_few = left_out | (k > jnp.minimum(D.usable.sum(dtype=jnp.int32), len(signal.y)))
    status = gravest(
        flag(too_few & (residual_norm > signal.negligible), Status.RANK_DEFICIENT),
        flag(ran_out, Status.MAX_STEPS),
    )
    return SearchResult(indices, values, residual_norm, steps, status)


def _atom_by_atom(signal: Signal, indices: Int32[Array, " w"]) -> Fit:
    signal = dataclasses.replace(signal, D=signal.D.without_gram())
    active, left_out = active_set_of(signal, indices)
    return active.indices, *active.solution(signal), left_out


def _on_gram(signal: Signal, indices: Int32[Array, " w"]) -> tuple[Fit, Flag]:
    """The fit by the normal equations, refined once, and whether they could be trusted."""
    factor = inverse_cholesky(signal.D.gram_among(indices))

    def solve(correlations: Array) -> Array:
        return combine(overlaps(factor, correlations), factor)

    values = solve(signal.correlations_at(indices))
    residual = signal.y - signal.D.combine(indices, values)
    values += solve(overlaps(signal.D.atoms(indices), residual))
    residual_norm = length(signal.y - signal.D.combine(indices, values))
    growth = (factor * factor).sum(1).max()
    is_accurate = growth < gram_growth_limit(factor.dtype) ** 2
    return (indices, values, residual_norm, jnp.bool_(False)), is_accurate
