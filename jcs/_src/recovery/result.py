"""What every decoder returns."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.status import is_fatal


class Recovery(eqx.Module):
    """A sparse solution of y ≈ Ax, or a batch of them.

    Attributes:
        indices: The support, padded with n (because -1 would wrap round).
        values: The coefficients by decreasing magnitude, padded with zeros.
        residual_norm: ‖y − Ax‖.
        steps: How many iterations the decoder took.
        status: A `Status` code.
        n: The length of x.
    """

    indices: Int32[Array, "*batch k"]
    values: Inexact[Array, "*batch k"]
    residual_norm: Float[Array, "*batch"]
    steps: Int32[Array, "*batch"]
    status: Int32[Array, "*batch"]
    n: int = eqx.field(static=True)

    @property
    def x(self) -> Inexact[Array, "*batch n"]:
        """The solution as a dense vector: all NaN if the input was not finite or not valid."""
        return to_dense(self.indices, self.values, self.status, self.n)


@eqx.filter_jit
def to_dense(indices: Array, values: Array, status: Array, n: int) -> Array:
    def scatter(indices: Array, values: Array) -> Array:
        return jnp.zeros(n, values.dtype).at[indices].add(values, mode="drop")

    dense = jnp.vectorize(scatter, signature="(k),(k)->(n)")(indices, values)
    return jnp.where(is_fatal(status)[..., None], jnp.nan, dense)
