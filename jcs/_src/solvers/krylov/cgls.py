"""Least squares by conjugate gradients (Hestenes and Stiefel 1952), with products alone.

It carries the residual, and so keeps digits that `cg.py` would lose on the normal equations. JAX's
own `cg` does not say whether it converged, and transposes the operator that it is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.linalg import abs2, length, reciprocal, scale, tolerance
from jcs._src.solvers.krylov.cg import Linear


class LeastSquares(NamedTuple):
    """The objective ‖b − Ax‖² + l2·‖x‖².

    Attributes:
        x_sum, b_sum: Add up the entries of one problem, so that arrays may hold several.
        weights: A diagonal preconditioner.
    """

    apply: Linear
    adjoint: Linear
    b: Array
    l2: Array | None = None
    weights: Array | None = None
    x_sum: Linear = jnp.sum
    b_sum: Linear = jnp.sum


class Fit(NamedTuple):
    x: Array
    residual: Array
    heading: Array
    slope: Array  # ‖Aᴴr − l2·x‖²
    energy: Array  # the same, as the preconditioner measures it
    steps: Array
    is_done: Array


def cgls(
    apply: Linear,
    adjoint: Linear,
    b: Array,
    enough: Array | float,
    max_steps: Array | int,
    rtol: float | None = None,
) -> Fit:
    """Minimises ‖b − Ax‖, for A and b of about unit norm.

    It is done once the residual is small enough, or is orthogonal to the range of A: to within
    `rtol`, which by default is rounding error.
    """
    rtol = tolerance(b.dtype) if rtol is None else rtol

    def is_done(_: Array, residual: Array, slope: Array) -> Array:
        size = length(residual)
        return (size <= enough) | (jnp.sqrt(slope) <= rtol * size)

    return descend(LeastSquares(apply, adjoint, b), is_done, max_steps)


def descend(
    problem: LeastSquares, is_done: Callable[[Array, Array, Array], Array], max_steps: Array | int
) -> Fit:
    """Steps from zero. Each problem stands still once `is_done(x, residual, slope)`."""
    apply, adjoint, b, l2, weights, x_sum, b_sum = problem

    def downhill(gradient: Array) -> tuple[Array, Array, Array]:
        slope = x_sum(abs2(gradient))
        if weights is None:
            return gradient, slope, slope
        return scale(gradient, weights), slope, x_sum(weights * abs2(gradient))

    def step(fit: Fit) -> Fit:
        image = apply(fit.heading)
        curvature = b_sum(abs2(image)) + (0 if l2 is None else l2 * x_sum(abs2(fit.heading)))
        stride = jnp.where(fit.is_done, 0, fit.energy * reciprocal(curvature))
        x, residual = fit.x + scale(fit.heading, stride), fit.residual - scale(image, stride)
        descent, slope, energy = downhill(adjoint(residual) - (0 if l2 is None else scale(x, l2)))
        heading = descent + scale(fit.heading, energy * reciprocal(fit.energy))
        return Fit(x, residual, heading, slope, energy, fit.steps + 1, is_done(x, residual, slope))

    def goes_on(fit: Fit) -> Array:
        return (~fit.is_done & jnp.isfinite(fit.slope)).any() & (fit.steps < max_steps)

    descent, slope, energy = downhill(adjoint(b))
    x = jnp.zeros_like(descent)
    start = Fit(x, b, descent, slope, energy, jnp.int32(0), is_done(x, b, slope))
    return lax.while_loop(goes_on, step, start)
