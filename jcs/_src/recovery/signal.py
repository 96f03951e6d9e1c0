"""One signal, as a search sees it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int32

from jcs._src.linalg import abs2
from jcs._src.recovery.dictionary import Dictionary, tolerance

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Index = Int32[Array, ""]


def length(x: Inexact[Array, " m"]) -> Scalar:
    """The ℓ2 norm of a vector known to be of moderate scale."""
    return jnp.sqrt(abs2(x).sum())


class Signal(eqx.Module):
    """One signal, with what a search needs to know about it."""

    D: Dictionary
    y: Inexact[Array, " m"]
    correlations: Inexact[Array, " n"]
    negligible: Scalar  # the size of rounding error

    @classmethod
    def of(cls, D: Dictionary, y: Array) -> "Signal":
        return cls(D, y, D.correlate(y), tolerance(y.dtype) * length(y))

    def correlations_at(self, indices: Int32[Array, " w"]) -> Inexact[Array, " w"]:
        return self.correlations.at[indices].get(mode="fill", fill_value=0)

    def denoised(self, values: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """Coefficients of unit atoms, without those that are mere rounding error."""
        return jnp.where(jnp.abs(values) <= self.negligible, 0, values)

    def residual(self, indices: Int32[Array, " w"], values: Array) -> Inexact[Array, " m"]:
        return self.y - self.D.combine(indices, values)
