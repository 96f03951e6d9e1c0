"""The error of an estimated vector."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jcs._src.checks import (
    as_array,
    as_inexact,
    common_dtype,
    is_traced,
    nonnegative,
    real_dtype,
    require_scalar,
)
from jcs._src.columns import aligned, column_names
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import norm
from jcs._src.metrics.labels import require_same_shape
from jcs._src.precision import is_rounded
from jcs._src.recovery.core.result import Recovery
from jcs._src.sparse import DenseLike

WIDEST_UNIT_IMAGE = 1.5  # resampling overshoots the range from 0 to 1 a little


def relative_error(x: DenseLike, estimate: DenseLike | Recovery) -> Float[Array, "*batch"]:
    """‖estimate − x‖ / ‖x‖ along the last axis. The estimate may be a `Recovery`.

    Where x is zero, the error is 0 for an estimate of zero, and infinite for any other.

    Examples:
        >>> float(jcs.metrics.relative_error([0.0, 4.0], [1.0, 4.0]))
        0.25
    """
    return _relative_error(*_with_error(*_pair(x, estimate))[:2])


@jit
def _relative_error(x: Array, error: Array) -> Array:
    size = norm(error)
    return size / jnp.where(size == 0, 1, norm(x))


def psnr(
    x: DenseLike, estimate: DenseLike | Recovery, *, peak: ArrayLike | None = None
) -> Float[Array, "*batch"]:
    """The peak signal-to-noise ratio in dB, 10·log₁₀(peak² / the mean squared error).

    Like the other measures it works along the last axis, so **flatten an image** first. The
    estimate may be a `Recovery`.

    `peak` is the range of the pixels. By default it is 255 for an x of uint8, 65535 for uint16, and
    otherwise 1. An x that spans well over 1 is then refused, or if it is traced gives NaN.

    Examples:
        >>> round(float(jcs.metrics.psnr([0.0, 1.0], [0.1, 0.9])))
        20
    """
    x, estimate = _pair(x, estimate)
    peak = _usual_peak(x) if peak is None else peak
    require_scalar(peak, "peak")
    _, error, log_unit = _with_error(x, estimate)
    return _psnr(error, nonnegative(peak, "peak", error.dtype, strict=True)[0], log_unit)


@jit
def _psnr(error: Array, peak: Array, log_unit: ArrayLike) -> Array:
    return 20 * (jnp.log10(peak * error.shape[-1] ** 0.5 / norm(error)) - log_unit)


def _usual_peak(x: Any) -> Any:
    if x.dtype in (np.uint8, np.uint16):
        return np.iinfo(x.dtype).max
    span = _span(as_inexact(x, "x"))
    if not is_traced(span) and span > WIDEST_UNIT_IMAGE:
        raise ValueError(
            f"x spans {float(span):g}, so its pixels do not run from 0 to 1. "
            "Pass their range, such as peak=255."
        )
    return jnp.where(span > WIDEST_UNIT_IMAGE, jnp.nan, 1.0) if is_traced(span) else 1.0


@jit
def _span(x: Array) -> Array:
    """The range of the finite entries together with 0."""
    x = jnp.nan_to_num(lax.stop_gradient(x), posinf=0, neginf=0)
    return jnp.abs(x).max(initial=0) if jnp.iscomplexobj(x) else x.max(initial=0) - x.min(initial=0)


def _pair(x: Any, estimate: Any) -> tuple[Any, Any]:
    estimate = aligned(estimate, column_names(x), "estimate")
    estimate = estimate.x if isinstance(estimate, Recovery) else as_array(estimate, "estimate")
    x = as_array(x, "x")
    require_same_shape("x", x.shape, "estimate", estimate.shape)
    return x, estimate


def _with_error(x: Any, estimate: Any) -> tuple[Array, Array, Any]:
    """x and estimate − x, in a unit for each vector, and the logarithm of that unit.

    Data on the host is subtracted and scaled there, before float32 takes any of its digits.
    """
    dtype, log_unit = common_dtype(x.dtype, estimate.dtype), 0.0
    is_wide = is_rounded(x, dtype) or is_rounded(estimate, dtype)
    if not (is_wide and isinstance(x, np.ndarray) and isinstance(estimate, np.ndarray)):
        x, estimate = as_inexact(x, "x", dtype), as_inexact(estimate, "estimate", dtype)
        return x, estimate - x, log_unit
    x, estimate = (np.asarray(v, np.result_type(dtype, float)) for v in (x, estimate))
    unit = np.abs(x).max(-1, keepdims=True, where=np.isfinite(x), initial=0)
    unit = np.where(unit > 0, unit, np.maximum(np.abs(estimate).max(-1, keepdims=True), 1e-300))
    with np.errstate(invalid="ignore", over="ignore"):
        x, error = (jnp.asarray((v / unit).astype(dtype)) for v in (x, estimate - x))
    return x, error, np.log10(unit[..., 0]).astype(real_dtype(dtype))
