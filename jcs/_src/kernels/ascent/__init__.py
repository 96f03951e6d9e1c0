"""Coordinate ascent on the dual of a support vector machine, for a sparse matrix.

`ascent_op(rows, cols, values, targets, low, high, epsilon, rtol, width=, max_steps=, intercept=)`
proposes θ, w = Xᵀθ and b for each row of targets, and gives the passes made over the matrix. It
visits one row of the matrix at a time, which only a CPU does cheaply. Elsewhere it proposes zero.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jcs._src.kernels.runtime.op import Op


def _no_steps(*operands: Array, width: int, **_: Any) -> tuple[Array, ...]:
    theta, b = jnp.zeros_like(operands[3]), jnp.zeros_like(operands[6])
    return theta, jnp.zeros((len(b), width), b.dtype), b, b.astype(jnp.int32)


ascent_op = Op("coordinate_ascent", _no_steps, shared=3)
ascent_op.implement("cpu")
