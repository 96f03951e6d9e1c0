"""The ordinary steps of a pursuit in plain XLA."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def pursuit(gram: Array, _: Array, *signals: Array, width: int, **__: Any) -> tuple[Array, ...]:
    penalty = signals[2]
    zeros = jnp.zeros((len(penalty), width), penalty.dtype)
    indices = jnp.full(zeros.shape, len(gram), jnp.int32)
    return indices, jnp.zeros((*zeros.shape, width), zeros.dtype), zeros, zeros, penalty
