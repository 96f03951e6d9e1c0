"""The product of a matrix in coordinates with a dense one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int32

from jcs._src.batching import fold_rows, rows_per_block
from jcs._src.checks import is_complex
from jcs._src.linalg import scale
from jcs._src.native.primitive import define

Indices = Int32[Array, " entries"]
Entries = tuple[Indices, Indices, Inexact[Array, " entries"]]  # rows, columns and values

CHUNK_ENTRIES = 2**20


def times_rows(
    entries: Entries, rows_of: Callable[[Array], Array], shape: tuple[int, int], dtype: DTypeLike
) -> Inexact[Array, "rows width"]:
    """The product with W, where `rows_of(indices)` gives rows of W, which need not exist whole."""

    def add(total: Array, chunk: Entries) -> Array:
        rows, cols, values = chunk
        terms = scale(rows_of(cols).astype(dtype), values, axis=0)
        # Apart, the gather runs on every core; fused into the scatter, it would run on one.
        return total.at[rows].add(lax.optimization_barrier(terms), mode="promise_in_bounds")

    return fold_rows(add, jnp.zeros(shape, dtype), entries, rows_per_block(shape[1], CHUNK_ENTRIES))


@functools.partial(jax.jit, static_argnames="height")
def times(entries: Entries, x: Array, height: int) -> Array:
    """The product, of `height` rows, with a vector or a matrix x whose dtype is no narrower."""
    W = x[:, None] if x.ndim == 1 else x
    operands = *entries[:2], entries[2].astype(W.dtype), W
    is_plain = all(jax.typeof(a).sharding.mesh.empty for a in operands) and not is_complex(W.dtype)
    product = (_times_p.bind if is_plain else _in_chunks)(*operands, height=height)
    return product[:, 0] if x.ndim == 1 else product


def _in_chunks(rows: Array, cols: Array, values: Array, W: Array, height: int, **_: Any) -> Array:
    def rows_of(indices: Array) -> Array:
        return W.at[indices].get(mode="promise_in_bounds")

    return times_rows((rows, cols, values), rows_of, (height, W.shape[1]), W.dtype)


def _along_values(tangent: Array, rows: Array, cols: Array, _: Array, W: Array, **size: int) -> Any:
    return _in_chunks(rows, cols, tangent, W, **size)


def _along_dense(tangent: Array, *operands: Array, height: int) -> Array:
    return _times_p.bind(*operands[:3], tangent, height=height)


def _transpose(cotangent: Any, rows: Array, cols: Array, values: Array, W: Any, height: int) -> Any:
    if isinstance(cotangent, ad.Zero):
        return None, None, None, None
    return None, None, None, times((cols, rows, values), cotangent, W.aval.shape[0])


def _batch(operands: Any, dims: Any, *, height: int) -> tuple[Array, int]:
    if any(dim is not None for dim in dims[:3]):
        return jax.vmap(functools.partial(_in_chunks, height=height), tuple(dims))(*operands), 0
    # With one sparse matrix, `vmap` only adds columns.
    W = jnp.moveaxis(operands[3], dims[3], 1)
    return times(operands[:3], lax.collapse(W, 1), height).reshape(height, *W.shape[1:]), 1


_times_p = define("jcs_sparse_times", _in_chunks, "height")
_times_p.def_abstract_eval(
    lambda *operands, height: operands[3].update(shape=(height, operands[3].shape[1]))
)
ad.defjvp(_times_p, None, None, _along_values, _along_dense)
ad.primitive_transposes[_times_p] = _transpose
batching.primitive_batchers[_times_p] = _batch
