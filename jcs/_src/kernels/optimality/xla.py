"""How far weights are from solving a ridge problem, in plain XLA."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.kernels.products import inner
from jcs._src.linalg import matmul, power_of_two_scale, reciprocal, sum_of_squares


def optimality(
    X: Array, Y: Array, shares: Array, W: Array, factor: Array, norms: Array, l2: Array, **_: Any
) -> Array:
    mix = (shares / power_of_two_scale(jnp.abs(Y).max(0)))[:, None]
    y, w = matmul(Y, mix), matmul(W, mix)
    return measures(y, y - matmul(X, w), lambda r: inner(X, r), lambda x: x, w, factor, norms, l2)


def measures(
    y: Float[Array, "rows 1"],
    residual: Float[Array, "rows 1"],
    transpose_times: Callable[[Array], Array],
    over_devices: Callable[[Any], Any],
    w: Float[Array, "p 1"],
    factor: Float[Array, "p rank"],
    norms: Float[Array, " p"],
    l2: Array,
) -> Float[Array, " 5"]:
    """The fields of `Optimality`, for one target and an X of any kind."""
    local = transpose_times(residual), sum_of_squares(residual), sum_of_squares(y)
    gradient, loss, size = over_devices(local)
    gradient, w = (gradient - l2 * w)[:, 0], w[:, 0]
    gain = sum_of_squares(matmul(gradient, factor))
    slope = (jnp.abs(gradient) * reciprocal(norms)).max()
    objective = loss + sum_of_squares(jnp.sqrt(l2) * w)
    return jnp.stack([gain, objective, size, slope, size + sum_of_squares(norms * w)])
