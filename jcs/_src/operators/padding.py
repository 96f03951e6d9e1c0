"""The size of a random operator, whose number of rows may be traced."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32

from jcs._src.checks import float_dtype, one_count, side_length


class Size(eqx.Module):
    """`m` rows in use, padded with zero rows to `max_m`, and `n` columns."""

    m: Int32[ArrayLike, ""]
    max_m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    is_padded: bool = eqx.field(static=True)

    @classmethod
    def of(cls, m: Any, n: Any, max_m: int | None, dtype: Any) -> "Size":
        """Checks the arguments that every random operator takes."""
        m, rows = one_count(m, max_m, "m")
        sides = side_length(rows, "m (or max_m)"), side_length(n, "n")
        return cls(m, *sides, float_dtype(dtype), max_m is not None)

    def in_use(self) -> Float[Array, " max_m"] | None:
        """1 for each row that is not padding. As floats, they let `grad` take a whole operator."""
        return jnp.sign(self.row_weights()) if self.is_padded else None

    def row_weights(self) -> Float[Array, " max_m"]:
        """1/√m on the rows in use and 0 on the rest; NaN if a traced m is out of range."""
        m = jnp.asarray(self.m)
        in_use = jnp.arange(self.max_m, dtype=m.dtype) < m
        weights = jnp.where(in_use, 1 / jnp.sqrt(m.astype(self.dtype)), 0)
        return jnp.where((m >= 1) & (m <= self.max_m), weights, jnp.nan)
