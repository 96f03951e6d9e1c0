"""What every decoder returns."""

from types import EllipsisType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int32

from jcs._src.checks import as_inexact, is_traced, real_dtype, static_int
from jcs._src.kernels.runtime.programs import jit
from jcs._src.kernels.select import by_magnitude
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag, gravest, is_fatal


class Recovery(eqx.Module):
    """A sparse solution of y ≈ Ax, or a batch of them, which `recovery[i]` indexes.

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

    @classmethod
    def from_dense(
        cls,
        x: DenseLike,
        k: int | None = None,
        *,
        residual_norm: ArrayLike = np.nan,
        steps: ArrayLike = 0,
        status: ArrayLike = Status.OK,
    ) -> "Recovery":
        """The k largest entries of x, or all, for a decoder that is written as a plain function.

        x is a vector or a batch of them; one that is not finite gets the status NONFINITE. The
        residual norm is NaN, for unknown, unless it is given.

        Examples:
            >>> jcs.Recovery.from_dense([0.0, 1.0, 0.0, -3.0], 3).indices.tolist()
            [3, 1, 4]
        """
        x = as_inexact(x, "x")
        if not x.ndim or not x.shape[-1]:
            raise ValueError(f"x has shape {x.shape}, but must be a vector or a batch of them.")
        width = x.shape[-1] if k is None else static_int(k, "k", minimum=0)
        rest = jnp.asarray(residual_norm, real_dtype(x.dtype)), jnp.int32(steps), jnp.int32(status)
        return _from_dense(x, width, *rest)

    def __getitem__(self, index: DenseLike | slice | EllipsisType | tuple[Any, ...]) -> "Recovery":
        batch = self.status.shape
        # NumPy refuses an index out of range, where JAX would give the last result.
        library: Any = jnp if any(map(is_traced, jax.tree.leaves(index))) else np
        places = library.arange(self.status.size, dtype=np.int32).reshape(batch)[index]
        return jax.tree.map(
            lambda x: x.reshape(self.status.size, *x.shape[len(batch) :])[places], self
        )

    @property
    def x(self) -> Inexact[Array, "*batch n"]:
        """The solution as a dense vector: all NaN if the input was not finite or not valid."""
        return to_dense(self.indices, self.values, self.status, self.n)


@jit
def _from_dense(x: Array, width: int, *rest: Array) -> Recovery:
    residual_norm, steps, status = (jnp.broadcast_to(value, x.shape[:-1]) for value in rest)
    status, n = gravest(status, flag(~jnp.isfinite(x).all(-1), Status.NONFINITE)), x.shape[-1]
    is_bad = is_fatal(status)[..., None]
    indices = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
    indices, _ = by_magnitude(indices, jnp.where(is_bad, 0, lax.stop_gradient(x)), width, n)
    values = jnp.take_along_axis(x, indices, -1, mode="fill", fill_value=0)
    return Recovery(indices, jnp.where(is_bad, jnp.nan, values), residual_norm, steps, status, n)


@jit
def to_dense(indices: Array, values: Array, status: Array, n: int) -> Array:
    def scatter(indices: Array, values: Array) -> Array:
        return jnp.zeros(n, values.dtype).at[indices].add(values, mode="drop")

    dense = jnp.vectorize(scatter, signature="(k),(k)->(n)")(indices, values)
    return jnp.where(is_fatal(status)[..., None], jnp.nan, dense)
