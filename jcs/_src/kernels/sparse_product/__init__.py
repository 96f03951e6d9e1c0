"""The product of a matrix in coordinates with a dense one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.checks import is_complex
from jcs._src.kernels.op import Op
from jcs._src.kernels.sparse_product import xla
from jcs._src.kernels.sparse_product.xla import Entries
from jcs._src.kernels.sparse_product.xla import times_rows as times_rows


@functools.partial(jax.jit, static_argnames="height")
def times(entries: Entries, x: Array, height: int) -> Array:
    """The product, of `height` rows, with a vector or a matrix x whose dtype is no narrower."""
    W = x[:, None] if x.ndim == 1 else x
    product = times_op(*entries[:2], entries[2].astype(W.dtype), W, height=height)
    return product[:, 0] if x.ndim == 1 else product


def _along_values(tangent: Array, rows: Array, cols: Array, _: Array, W: Array, **size: int) -> Any:
    return times_op.inline(rows, cols, tangent, W, **size)


def _along_dense(tangent: Array, *operands: Array, height: int) -> Array:
    return times_op(*operands[:3], tangent, height=height)


def _transpose(
    cotangent: Array, rows: Array, cols: Array, values: Array, W: Any, **_: int
) -> Array:
    return times((cols, rows, values), cotangent, W.shape[0])


def _batch(operands: Any, dims: Any, *, height: int) -> tuple[Array, int]:
    if any(dim is not None for dim in dims[:3]):
        return jax.vmap(functools.partial(times_op.inline, height=height), tuple(dims))(
            *operands
        ), 0
    # With one sparse matrix, `vmap` only adds columns.
    W = jnp.moveaxis(operands[3], dims[3], 1)
    return times(operands[:3], lax.collapse(W, 1), height).reshape(height, *W.shape[1:]), 1


times_op = Op("sparse_times", xla.times)
times_op.implement("cpu", supports=lambda *operands, **_: not is_complex(operands[3].dtype))
times_op.def_partials(None, None, _along_values, _along_dense)
times_op.def_transpose(3, _transpose)
times_op.def_vmap(_batch)
