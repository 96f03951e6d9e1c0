"""Positive definite systems, by conjugate gradients (Hestenes and Stiefel 1952)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jcs._src.linalg import power_of_two_scale, reciprocal, scale

Linear = Callable[[Array], Array]


class ConjugateState(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # of each column's residual, as the preconditioner measures it
    steps: Array


def conjugate_gradients(
    H: Linear, b: Array, precondition: Linear, max_steps: int
) -> tuple[Array, Bool[Array, ""]]:
    """H⁻¹b, and whether every column converged, which JAX's own `cg` does not tell."""
    size, eps = power_of_two_scale(jnp.abs(b).max(0, keepdims=True)), jnp.finfo(b.dtype).eps
    b = scale(b, 1 / size)

    def dot(u: Array, v: Array) -> Array:
        return (u.conj() * v).real.sum(0, keepdims=True)

    def is_open(state: ConjugateState) -> Array:
        return state.energy > (16 * eps) ** 2 * start.energy

    def step(state: ConjugateState) -> ConjugateState:
        image = H(state.direction)
        length = jnp.where(is_open(state), state.energy / dot(state.direction, image), 0)
        residual = state.residual - scale(image, length)
        descent = precondition(residual)
        energy = dot(residual, descent)
        direction = descent + scale(state.direction, energy * reciprocal(state.energy))
        x = state.x + scale(state.direction, length)
        return ConjugateState(x, residual, direction, energy, state.steps + 1)

    descent = precondition(b)
    start = ConjugateState(jnp.zeros_like(b), b, descent, dot(b, descent), jnp.int32(0))
    end = lax.while_loop(lambda s: is_open(s).any() & (s.steps < max_steps), step, start)
    # The residual that the steps carry drifts away from the true one.
    left = b - H(end.x)
    is_true = dot(left, precondition(left)) <= eps**0.5 * start.energy
    return scale(end.x, size), (is_true & ~is_open(end)).all()
