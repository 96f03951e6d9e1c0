"""Differences between neighbouring samples."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from jcs._src.checks import float_dtype, side_length
from jcs._src.kernels.runtime.loops import each
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.operators.grid import Sides, as_axes, as_sides

Gradient = list[Inexact[Array, "*sides"]]  # not stacked, since XLA fuses that poorly


def differences(
    shape: Sides, *, axes: Sides | None = None, dtype: DTypeLike | None = None
) -> Operator:
    """The forward differences x[i + 1] − x[i] of a signal of `shape`, along each of `axes`.

    Its result, reshaped to `(len(axes), *shape)`, is the gradient. The difference at the last
    sample of an axis is zero. By default it takes every axis.

    Examples:
        >>> (jcs.differences(4) @ jnp.array([1.0, 1.0, 5.0, 2.0])).tolist()
        [0.0, 4.0, -3.0, 0.0]
    """
    sides = as_sides(shape)
    operator = Differences(sides, as_axes(axes, sides), float_dtype(dtype))
    side_length(operator.shape[0], "the number of differences")
    return operator


class Differences(RowwiseOperator):
    sides: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)
    entry_type: np.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.axes) * math.prod(self.sides), math.prod(self.sides)

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    def gradient(self, x: Inexact[Array, " n"]) -> Gradient:
        x = x.reshape(self.sides)
        return [_padded(jnp.diff(x, axis=axis), axis, 0, 1) for axis in self.axes]

    def adjoint(self, gradient: Gradient) -> Inexact[Array, " n"]:
        """The negative of the divergence."""
        parts = (
            _padded(part, axis, 1, -1) - _padded(_padded(part, axis, 0, -1), axis, 0, 1)
            for part, axis in zip(gradient, self.axes, strict=True)
        )
        return sum(parts, jnp.zeros_like(gradient[0])).ravel()

    def column_norms(self) -> Array:
        neighbours = jnp.zeros(self.sides, self.dtype)
        for axis in self.axes:
            edges = _padded(jnp.ones_like(neighbours), axis, 0, -1)
            neighbours += _padded(edges, axis, 1, 0) + _padded(edges, axis, 0, 1)
        return jnp.sqrt(neighbours).ravel()

    def _matvec(self, x: Array) -> Array:
        return jnp.stack(each(self.gradient, x), 1).reshape(len(x), self.shape[0])

    def _rmatvec(self, y: Array) -> Array:
        return each(self.adjoint, [*y.reshape(len(y), len(self.axes), *self.sides).swapaxes(0, 1)])


def _padded(x: Array, axis: int, before: int, after: int) -> Array:
    """With so many zeros at each end of `axis`. A negative number cuts samples off."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)
