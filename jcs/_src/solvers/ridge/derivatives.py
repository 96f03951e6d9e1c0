"""Derivatives of an answer, from the equation that it solves."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import Array


def as_zero_of(
    equation: Callable[[Array], Array], value: Array, solve: Callable[[Any, Array], Array]
) -> Array:
    """`value`, differentiated as a zero of `equation`. `solve` inverts its symmetric Jacobian."""
    return lax.custom_root(
        equation,
        value,
        lambda _, value: value,
        lambda jacobian, b: lax.custom_linear_solve(jacobian, b, solve, symmetric=True),
    )


@jax.custom_jvp
def with_derivative_of(value: Array, formula: Array) -> Array:
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]
