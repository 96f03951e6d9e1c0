"""One signal, as a search sees it, and what the search found."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int32, PyTree

from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.kernels.select import by_magnitude
from jcs._src.linalg import length, power_of_two_scale, reciprocal, scale, tolerance
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.status import Status, flag, gravest

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Index = Int32[Array, ""]

UNSET: Any = None  # for a field that `decode` fills in


class SearchResult(NamedTuple):
    """What a search found for one signal.

    Attributes:
        indices: Distinct atoms, in any order and any number. The index n stands for none.
        values: Their coefficients.
        residual_norm: If it is left out, the values that are rounding error are cleared, and it is
            worked out. Give it to have the values kept as they are.
        steps: The iterations taken.
        status: A `Status` code. Input that is not finite or not valid is flagged for you.
        extra: Any arrays that `Decoder.equations` will need.
        is_settled: Whether no later stage need search again. By default, whether the status is OK.
    """

    indices: Int32[Array, "*knots w"]
    values: Inexact[Array, "*knots w"]
    residual_norm: Float[Array, "*knots"] = UNSET
    steps: Int32[ArrayLike, ""] = 0
    status: Int32[ArrayLike, ""] = Status.OK
    extra: PyTree = None
    is_settled: Flag = UNSET


class Signal(eqx.Module):
    """One signal, divided by a power of two so that its largest entry is about 1.

    Attributes:
        D: The `Dictionary` of atoms.
        y: The signal.
        correlations: Its inner product with every atom.
        negligible: The size of its rounding error, 16ε‖y‖.
        noise: The `noise` given to `decode`, on the scale of y.
        penalty: The `penalty` given to `decode`, such that the ℓ1 term of coefficients v is
            `penalty * (D.penalty_weights * abs(v)).sum()`.
        unit: What the signal was divided by.
        max_k: The largest k, as a Python int, for sizing arrays.
    """

    D: Dictionary
    y: Inexact[Array, "*channels m"]
    correlations: Inexact[Array, "*channels n"]
    negligible: Float[Array, "*channels"]
    noise: Scalar
    penalty: Scalar
    unit: Scalar
    max_k: int = eqx.field(static=True)

    @classmethod
    def _of(
        cls, D: Dictionary, y: Array, noise: Scalar | None, penalty: Scalar | None, max_k: int
    ) -> "Signal":
        def measures(y: Array) -> tuple[Array, Array]:
            return D.correlate(y), tolerance(y.dtype) * length(y)

        unit = power_of_two_scale(jnp.abs(y).max())
        y, zero = scale(y, 1 / unit), jnp.zeros_like(unit)
        noise = zero if noise is None else noise / unit
        penalty = zero if penalty is None else penalty / unit * reciprocal(D.penalty_unit)
        correlations, negligible = (measures if y.ndim == 1 else jax.vmap(measures))(y)
        return cls(D, y, correlations, negligible, noise, penalty, unit, max_k)

    def _restored(self, found: SearchResult, k: Index, width: int, trusted: bool) -> SearchResult:
        """`found` with every field filled, for the columns of A and the signal as it was given."""
        D, status = self.D, jnp.asarray(found.status, jnp.int32)
        is_settled = status == Status.OK.value if found.is_settled is None else found.is_settled
        indices, values = found.indices.astype(jnp.int32), found.values.astype(self.y.dtype)
        residual_norm, is_misplaced = found.residual_norm, ((indices < 0) & (values != 0)).any()
        if residual_norm is None or not trusted:
            values = self.denoised(values) if residual_norm is None else values
            values = jnp.where(indices < D.n, values, 0)
            room = k if width == self.max_k else jnp.int32(width)
            is_crowded = ((values != 0).sum(-1, dtype=jnp.int32) > room).any()
            status = gravest(status, flag(is_crowded, Status.MAX_STEPS))
            indices, values = by_magnitude(indices, values, max(width, 1), D.n)
            ordered = jnp.sort(indices)
            is_misplaced |= ((jnp.diff(ordered) == 0) & (ordered[..., 1:] < D.n)).any()
            places = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
            values = jnp.where(places < room, values, 0)
        if residual_norm is None:
            residual_norm = length(self.residual(indices, values))
        values = scale(scale(values, D.inverse_norms(indices)), self.unit)
        is_bad = ~jnp.isfinite(self.negligible.sum() + D.norms.sum())  # NaN in A or y reaches these
        overflows = ~jnp.isfinite(jnp.abs(values).sum())
        status = gravest(status, flag(is_misplaced & ~is_bad, Status.INVALID_ARGUMENT))
        return SearchResult(
            *by_magnitude(indices, values, width, D.n),
            residual_norm * self.unit,
            jnp.asarray(found.steps, jnp.int32),
            gravest(status, flag(is_bad | overflows, Status.NONFINITE)),
            found.extra,
            is_settled | is_bad,
        )

    def correlations_at(self, indices: Int32[Array, " w"]) -> Inexact[Array, " w"]:
        return self.correlations.at[indices].get(mode="fill", fill_value=0)

    def denoised(self, values: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """Coefficients of unit atoms, without those that are mere rounding error."""
        return jnp.where(jnp.abs(values) <= self.negligible, 0, values)

    def residual(self, indices: Int32[Array, " w"], values: Array) -> Inexact[Array, " m"]:
        """y, less these atoms times these values."""
        return self.y - self.D.combine(indices, values)

    def _cleared(
        self, indices: Array, values: Array, residual_norm: Scalar
    ) -> tuple[Array, Scalar]:
        """The denoised values, and their residual norm, which is worked out only if it changed."""
        values = self.denoised(values)
        is_changed = ((values == 0) & (indices < self.D.n)).any()
        return values, replace_if(
            is_changed, residual_norm, lambda: length(self.residual(indices, values))
        )
