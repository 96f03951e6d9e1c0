"""Proof that an answer to a real ℓ1 problem is optimal, by its duality gap.

Any u with |⟨aⱼ, u⟩| ≤ λ for all j bounds the optimum from below. The active set only proposes u:
the gap comes from the atoms and y themselves, so a factor that has drifted cannot vouch for itself.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.kernels.follow import Followed
from jcs._src.kernels.products import combine, overlaps
from jcs._src.linalg import length, reciprocal, tolerance
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.active_set import ActiveSet, BasisSet, GramSet
from jcs._src.recovery.core.signal import Flag, Scalar, Signal


def gap_allowed(x: Array) -> float:
    """The relative duality gap that counts as none: half the digits."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


class Answer(NamedTuple):
    """Values for the atoms of an active set, each zero or with the sign of its weight."""

    active: ActiveSet
    signed_weights: Float[Array, " w"]
    values: Float[Array, " w"]
    residual: Float[Array, " m"]
    rounding: Scalar  # how far rounding, and zeroing the values that are no more, can move Ax

    @classmethod
    def of(cls, signal: Signal, active: ActiveSet, weights: Array, values: Array) -> "Answer":
        kept = signal.denoised(values)
        rounding = signal.negligible + length(values - kept)
        return cls(active, weights, kept, signal.residual(active.indices, kept), rounding)

    @property
    def residual_norm(self) -> Scalar:
        return length(self.residual)

    @property
    def cost(self) -> Scalar:
        """‖x‖₁."""
        return jnp.abs(self.signed_weights * self.values).sum()

    def solves_lasso(self, signal: Signal, penalty: Scalar, nonnegative: bool = False) -> Flag:
        objective = self.residual_norm**2 / 2 + penalty * self.cost
        floor = self.rounding**2 / 2
        if isinstance(self.active, GramSet):
            return (objective <= floor) | self._is_stationary(signal, penalty)
        u, slackness = self._dual(signal, penalty, nonnegative)
        gap = length(self.residual - u) ** 2 / 2 + slackness
        return jnp.minimum(gap, objective) <= gap_allowed(u) * objective + floor

    def solves_basis_pursuit(self, signal: Signal, noise: Scalar, penalty: Scalar) -> Flag:
        """`penalty` is where on the path to look for the dual point."""
        u, slackness = self._dual(signal, penalty)
        assert isinstance(self.active, BasisSet)
        # x may owe a norm below the optimum to rounding, but not to missing the bound by more.
        spare = noise * length(u) - (u * self.residual).sum()
        gap = slackness + jnp.maximum(spare, -spare - 4 * self.active.rounding(u) * length(u))
        is_least = (self.cost == 0) | (gap < gap_allowed(u) * penalty * self.cost)
        return is_least & (self.residual_norm <= self.bound(noise))

    def bound(self, noise: Scalar) -> Scalar:
        """The largest residual norm that counts as `noise`."""
        # Terms that cancel in Ax leave their rounding behind, but a huge x must not excuse itself.
        unit = tolerance(noise.dtype)
        most = max(32, float(jnp.finfo(noise.dtype).eps) ** (2 / 3) / unit) * self.rounding
        cancelled = jnp.minimum(unit / 8 * length(self.values), most)
        return noise * (1 + gap_allowed(noise)) + 4 * self.rounding + cancelled

    def _dual(
        self, signal: Signal, penalty: Scalar, nonnegative: bool = False
    ) -> tuple[Float[Array, " m"], Scalar]:
        """A feasible u, and Σ λ|xⱼ| − xⱼ⟨aⱼ, u⟩.

        The residual itself would not do: rounding x moves it too far, if the rows differ in scale.
        """
        D, active, wanted = signal.D, self.active, penalty * self.signed_weights
        assert isinstance(active, BasisSet)
        atoms, u = D.atoms(active.indices).astype(wanted.dtype), active.residual
        for _ in range(2):
            u += combine(overlaps(active.inverse_factor, wanted - overlaps(atoms, u)), active.basis)

        # A correlation is known only to within the rounding of its terms.
        terms = jnp.where(active.size > 0, overlaps(jnp.abs(atoms), jnp.abs(u)).max(), length(u))
        blur = tolerance(u.dtype) / 4 * terms
        correlations, limits = D.correlate(u), penalty * D.penalty_weights + blur
        is_over = (correlations if nonnegative else jnp.abs(correlations)) > limits
        share = jnp.where(is_over, limits * reciprocal(jnp.abs(correlations)), 1).min()
        miss = jnp.abs(wanted - share * correlations.at[active.indices].get(mode="clip"))
        slackness = (jnp.abs(self.values) * jnp.maximum(miss - blur, 0)).sum()
        # Where huge terms cancel, a column left out can matter by less than that rounding.
        cancelling = jnp.maximum(jnp.abs(self.values).sum() - 32 * length(signal.y), 0)
        has_all = active.size == D.usable.sum(dtype=jnp.int32)
        return share * u, slackness + jnp.where(has_all, 0, cancelling * blur / 4)

    def _is_stationary(self, signal: Signal, penalty: Scalar) -> Flag:
        """The optimality conditions, through the Gram matrix and Aᵀy.

        The last step of the path found them to hold off the support. The set's bound on its
        condition number makes the gap quadratic in what they miss by on it. Correlations are known
        only to ε‖y‖ here, so a smaller λ is left to the search that follows a failure.
        """
        indices = self.active.indices
        explained = overlaps(signal.D.gram_among(indices), self.values)
        miss = signal.correlations_at(indices) - explained - penalty * self.signed_weights
        return _is_rounding(signal, miss, penalty)


def _is_rounding(signal: Signal, miss: Float[Array, " w"], penalty: Scalar) -> Flag:
    allowed = gap_allowed(miss) * penalty
    return (allowed >= signal.negligible / 16) & (
        jnp.abs(miss) <= allowed + signal.negligible
    ).all()


def is_stationary(
    signal: Signal, end: Followed, penalty: Scalar | None = None, dual: Array | None = None
) -> Flag:
    """The conditions of `Answer._is_stationary`, on and off the support, for a shortcut's answer.

    The dual point is the residual of its values, or else of the values `dual`. With no penalty, the
    largest correlation off the support stands for it.
    """
    weights = signal.D.penalty_weights
    support = end.indices, end.values if dual is None else dual
    _, levels = shortcuts.widen(
        signal, reciprocal(weights), *support, jnp.int32(1), 1, outside=True
    )
    inside, outside = levels[:-1], jnp.abs(levels[-1])
    penalty = outside if penalty is None else penalty
    # A value that was negligible is zero, and its correlation may have either sign.
    wanted = jnp.where(
        end.values == 0, jnp.clip(inside, -penalty, penalty), jnp.sign(end.values) * penalty
    )
    miss = (inside - wanted) * weights.at[end.indices].get(mode="clip")
    return (outside <= (1 + gap_allowed(miss)) * penalty) & _is_rounding(signal, miss, penalty)


def is_least_norm(signal: Signal, end: Followed, noise: Scalar) -> Flag:
    """Whether a shortcut's answer solves basis pursuit: the lasso does, if it meets the bound."""
    weights = signal.D.penalty_weights.at[end.indices].get(mode="fill", fill_value=0)
    cost, size = (weights * jnp.abs(end.values)).sum(), end.residual_norm
    # At λ = 0 the residual vanishes, and the dual point is the direction in which it did.
    is_end = end.penalty == 0
    signal = dataclasses.replace(signal, correlations=jnp.where(is_end, 0, signal.correlations))
    dual, penalty = jnp.where(is_end, -end.drift, end.values), jnp.where(is_end, 1, end.penalty)
    reach = jnp.where(is_end, jnp.sqrt((weights * jnp.abs(end.drift)).sum()), size / penalty)
    is_tight = reach * jnp.abs(noise - size) <= gap_allowed(cost) * cost
    is_least = (cost == 0) | (is_tight & is_stationary(signal, end, penalty, dual))
    return is_least & (size <= noise * (1 + gap_allowed(cost)) + signal.negligible)
