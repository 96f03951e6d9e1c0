"""Least squares by conjugate gradients (Hestenes and Stiefel 1952), with products alone.

JAX's own `cg` does not say whether it converged, and transposes the operator that it is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.linalg import abs2, reciprocal, scale
from jcs._src.recovery.core.dictionary import tolerance
from jcs._src.recovery.core.signal import Flag, Index, Scalar, length

Linear = Callable[[Array], Array]


class Fit(NamedTuple):
    x: Array
    residual: Array
    heading: Array
    slope: Scalar  # ‖Aᴴr‖²
    steps: Index
    is_done: Flag


def cgls(
    apply: Linear, adjoint: Linear, b: Array, enough: Scalar | float, max_steps: Index | int
) -> Fit:
    """Minimises ‖b − Ax‖, for A and b of about unit norm.

    It is done once the residual is small enough, or is orthogonal to the range of A.
    """

    def is_done(residual: Array, slope: Scalar) -> Flag:
        size = length(residual)
        return (size <= enough) | (jnp.sqrt(slope) <= tolerance(b.dtype) * size)

    def step(fit: Fit) -> Fit:
        image = apply(fit.heading)
        stride = fit.slope * reciprocal(abs2(image).sum())
        x, residual = fit.x + scale(fit.heading, stride), fit.residual - scale(image, stride)
        descent = adjoint(residual)
        slope = abs2(descent).sum()
        heading = descent + scale(fit.heading, slope * reciprocal(fit.slope))
        return Fit(x, residual, heading, slope, fit.steps + 1, is_done(residual, slope))

    def goes_on(fit: Fit) -> Flag:
        return ~fit.is_done & (fit.steps < max_steps) & jnp.isfinite(fit.slope)

    descent = adjoint(b)
    slope = abs2(descent).sum()
    start = Fit(jnp.zeros_like(descent), b, descent, slope, jnp.int32(0), is_done(b, slope))
    return lax.while_loop(goes_on, step, start)
