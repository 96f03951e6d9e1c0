"""Operators given by functions of one vector."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jcs._src.checks import common_dtype, float_dtype, is_complex, is_traced, side_length
from jcs._src.kernels.runtime.loops import each
from jcs._src.kernels.runtime.op import trace_closure
from jcs._src.linalg import full_precision
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.operators.probes import NEVER_ROUNDING, adjoint_error
from jcs._src.sharding import jit_on_any_mesh

LinearMap = Callable[[Array], Array]
Parametrised = Callable[[PyTree, Array], Array]

ONLY_REAL = "If it is linear only over the reals, stack real and imaginary parts."


def from_functions(
    forward: LinearMap,
    adjoint: LinearMap | None = None,
    *,
    shape: tuple[int, int],
    dtype: DTypeLike | None = None,
) -> Operator:
    """The m×n operator that applies `forward`, a linear function written in JAX.

    The arrays that the functions close over become the operator's own, so they may be traced,
    swept and differentiated.

    Args:
        forward: From a vector of length n to one of length m.
        adjoint: Its conjugate transpose, which JAX derives if it is omitted. A solver refuses one
            that is wrong.
        shape: (m, n).
        dtype: What the functions work in. By default it is JAX's default float, or its complex
            counterpart if `forward` gives complex numbers.

    Examples:
        >>> A = jcs.from_functions(jnp.cumsum, shape=(3, 3))
        >>> (A.T @ jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be the pair (m, n), but is {shape!r}.")
    m, n = (side_length(side, "each side of shape") for side in shape)
    is_chosen, dtype = dtype is not None, float_dtype(dtype, allow_complex=True)
    if not is_chosen and is_complex(_image(forward, "forward", n, m, dtype).dtype):
        dtype = common_dtype(dtype, np.complex64)
        try:
            _image(forward, "forward", n, m, dtype)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"forward gives complex numbers, but takes none. {ONLY_REAL}"
            ) from error
    transposed = _derived_adjoint(forward, n, m, dtype) if adjoint is None else adjoint
    apply, arrays = _traced(forward, "forward", n, m, dtype)
    apply_adjoint, adjoint_arrays = _traced(transposed, "adjoint", m, n, dtype)
    A = Functions(apply, apply_adjoint, (arrays, adjoint_arrays), (m, n), dtype)
    if adjoint is None:
        _require_linear(A)
    return A


class Functions(RowwiseOperator):
    """`forward(parameters[0], x)` is Ax, and `adjoint(parameters[1], y)` is Aᴴy."""

    forward: Parametrised = eqx.field(static=True)
    adjoint: Parametrised = eqx.field(static=True)
    parameters: tuple[PyTree, PyTree]
    sides: tuple[int, int] = eqx.field(static=True)
    entry_type: np.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    def _matvec(self, x: Array) -> Array:
        return _on_rows(self.forward, self.parameters[0], self.dtype, x)

    def _rmatvec(self, y: Array) -> Array:
        return _on_rows(self.adjoint, self.parameters[1], self.dtype, y)


@jit_on_any_mesh
def _on_rows(fn: Parametrised, parameters: PyTree, dtype: np.dtype, rows: Array) -> Array:
    in_parts = is_complex(rows.dtype) and not is_complex(dtype)
    x = jnp.vstack([rows.real, rows.imag]) if in_parts else rows
    y = each(functools.partial(fn, parameters), x.astype(dtype)).astype(x.dtype)
    return lax.complex(*jnp.split(y, 2)) if in_parts else y


def _image(fn: Any, name: str, length: int, wanted: int, dtype: np.dtype) -> jax.ShapeDtypeStruct:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one vector, but is a {type(fn).__name__}.")
    try:
        image = jax.eval_shape(lambda x: fn(x), jax.ShapeDtypeStruct((length,), dtype))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy. Write it with jax.numpy, or make it a SciPy LinearOperator and "
            "pass that to as_operator."
        ) from error
    if getattr(image, "shape", None) != (wanted,):
        raise ValueError(
            f"{name} gives {image} for a vector of length {length}, but by shape it must give one "
            f"of length {wanted}. Flatten its result, or correct shape."
        )
    return image


def _traced(fn: LinearMap, name: str, length: int, wanted: int, dtype: np.dtype) -> tuple[Any, Any]:
    if is_complex(_image(fn, name, length, wanted, dtype).dtype) and not is_complex(dtype):
        raise TypeError(f"{name} gives complex numbers, but dtype is {dtype}. Pass a complex one.")
    with full_precision():
        program, arrays = trace_closure(fn, jax.ShapeDtypeStruct((length,), dtype))
    return program, [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in arrays]


def _derived_adjoint(forward: LinearMap, n: int, m: int, dtype: np.dtype) -> LinearMap:
    image = _image(forward, "forward", n, m, dtype)
    if is_complex(dtype) and not is_complex(image.dtype):
        raise TypeError(f"forward gives real numbers for complex ones. {ONLY_REAL}")

    def adjoint(y: Array) -> Array:
        return jax.vjp(forward, jnp.zeros(n, dtype))[1](y.conj().astype(image.dtype))[0].conj()

    return adjoint


def _require_linear(A: Operator) -> None:
    """A derivative at zero is the adjoint only of a linear function."""
    difference = adjoint_error(jax.random.key(0), A)[0]
    if not is_traced(difference) and difference > NEVER_ROUNDING:
        raise ValueError(
            f"forward is not linear. Subtract any constant from y instead. {ONLY_REAL}"
        )
