"""Derivatives of an answer, from the equation that it solves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.solvers.krylov.cg import Linear


def as_zero_of(
    equation: Linear, value: Array, solve: Callable[[Linear, Array], tuple[Array, Array]]
) -> Array:
    """`value`, differentiated as a zero of `equation`.

    `solve(jacobian, b)` inverts the symmetric Jacobian, and says whether it could. Where it could
    not, the derivative is NaN.
    """

    def inverse(jacobian: Linear, b: Array) -> Array:
        x, is_solved = solve(jacobian, b)
        return jnp.where(is_solved | ~b.any(), x, jnp.nan)

    return lax.custom_root(
        equation,
        value,
        lambda _, value: value,
        lambda jacobian, b: lax.custom_linear_solve(jacobian, b, inverse, symmetric=True),
    )


@jax.custom_jvp
def with_derivative_of(value: Array, formula: Array) -> Array:
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]
