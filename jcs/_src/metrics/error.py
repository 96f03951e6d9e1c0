"""The error of an estimated vector."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jcs._src.checks import as_array, as_inexact, nonnegative, require_scalar
from jcs._src.columns import aligned, column_names
from jcs._src.kernels.programs import jit
from jcs._src.linalg import norm
from jcs._src.metrics.labels import require_same_shape
from jcs._src.recovery.result import Recovery
from jcs._src.sparse import DenseLike


def relative_error(x: DenseLike, estimate: DenseLike | Recovery) -> Float[Array, "*batch"]:
    """‖estimate − x‖ / ‖x‖ along the last axis. The estimate may be a `Recovery`.

    Where x is zero, the error is 0 for an estimate of zero, and infinite for any other.

    Examples:
        >>> float(jcs.metrics.relative_error([0.0, 4.0], [1.0, 4.0]))
        0.25
    """
    return _relative_error(*_pair(x, estimate))


@jit
def _relative_error(x: Array, estimate: Array) -> Array:
    error = norm(estimate - x)
    return error / jnp.where(error == 0, 1, norm(x))


def psnr(
    x: DenseLike, estimate: DenseLike | Recovery, *, peak: ArrayLike = 1.0
) -> Float[Array, "*batch"]:
    """The peak signal-to-noise ratio in dB, 10·log₁₀(peak² / the mean squared error).

    Like the other measures it works along the last axis, so **flatten an image** first. `peak` is
    the range of the pixels: pass 255 for bytes. The estimate may be a `Recovery`.

    Examples:
        >>> round(float(jcs.metrics.psnr([0.0, 1.0], [0.1, 0.9])))
        20
    """
    x, estimate = _pair(x, estimate)
    require_scalar(peak, "peak")
    return _psnr(x, estimate, nonnegative(peak, "peak", x.dtype, strict=True)[0])


@jit
def _psnr(x: Array, estimate: Array, peak: Array) -> Array:
    return 20 * jnp.log10(peak * x.shape[-1] ** 0.5 / norm(estimate - x))


def _pair(x: Any, estimate: Any) -> tuple[Array, Array]:
    estimate = aligned(estimate, column_names(x), "estimate")
    estimate = estimate.x if isinstance(estimate, Recovery) else as_array(estimate, "estimate")
    x = as_inexact(x, "x", estimate.dtype)
    require_same_shape("x", x.shape, "estimate", estimate.shape)
    return x, as_inexact(estimate, "estimate", x.dtype)
