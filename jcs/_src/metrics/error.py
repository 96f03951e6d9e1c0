"""The error of an estimated vector."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.checks import as_array, as_inexact
from jcs._src.linalg import norm
from jcs._src.metrics.labels import require_same_shape
from jcs._src.recovery.result import Recovery


def relative_error(x: Any, estimate: Any) -> Float[Array, "*batch"]:
    """‖estimate − x‖ / ‖x‖ along the last axis. The estimate may be a `Recovery`.

    Where x is zero, the error is 0 for an estimate of zero, and infinite for any other.

    Examples:
        >>> float(jcs.metrics.relative_error([0.0, 4.0], [1.0, 4.0]))
        0.25
    """
    estimate = estimate.x if isinstance(estimate, Recovery) else as_array(estimate, "estimate")
    x = as_inexact(x, "x", estimate.dtype)
    require_same_shape("x", x.shape, "estimate", estimate.shape)
    return _relative_error(x, as_inexact(estimate, "estimate", x.dtype))


@jax.jit
def _relative_error(x: Array, estimate: Array) -> Array:
    error = norm(estimate - x)
    return error / jnp.where(error == 0, 1, norm(x))
