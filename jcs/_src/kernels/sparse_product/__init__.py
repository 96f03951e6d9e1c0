"""The product of a matrix in coordinates with a dense one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.checks import is_complex
from jcs._src.kernels.runtime.loops import Size, map_rows, rows_per_block
from jcs._src.kernels.runtime.op import Deferred, Op, mapped_first
from jcs._src.kernels.runtime.programs import jit
from jcs._src.kernels.runtime.target import Budget
from jcs._src.kernels.sparse_product import xla
from jcs._src.kernels.sparse_product.xla import Entries
from jcs._src.kernels.sparse_product.xla import times_rows as times_rows
from jcs._src.linalg import abs2, power_of_two_scale, safe_sqrt, scale


@jit
def times(entries: Entries, x: Array, height: int) -> Array:
    """The product, of `height` rows, with a vector or a matrix x whose dtype is no narrower."""
    W = x[:, None] if x.ndim == 1 else x
    product = times_op(*entries[:2], entries[2].astype(W.dtype), W, height=height)
    return product[:, 0] if x.ndim == 1 else product


def columns_per_block(height: int, packed: int = 1) -> Size:
    """For a product that is taken in blocks of columns, of which `packed` count as one.

    Each entry costs a fetch from memory whatever the width, so under 128 columns waste time.
    """
    least = min(128, max(Budget.DENSE.value // height, 8))
    return rows_per_block(height * packed, Budget.STATE, least=least // packed)


def sum_by(index: Int32[Array, " entries"], values: Array, size: int) -> Inexact[Array, " size"]:
    """For each index below `size`, the sum of its values. It stays accurate for any number."""
    return times((index, jnp.zeros_like(index), values), jnp.ones(1, values.dtype), size)


def norms_by(index: Int32[Array, " entries"], values: Array, n: int) -> Float[Array, " n"]:
    """For each index below n, the norm of its values, which neither overflows nor underflows."""
    return norms_op(index, jnp.abs(values) if is_complex(values.dtype) else values, n=n)


def dense_rows(entries: Entries, wanted: Int32[Array, " b"], shape: tuple[int, int]) -> Array:
    """Rows of a matrix of this shape, written out in one pass over it. They may repeat."""
    return dense_rows_op(*entries, wanted, shape=shape)


def _norms(index: Array, values: Array, *, n: int, **_: Any) -> Array:
    size = power_of_two_scale(jnp.zeros(n, values.dtype).at[index].max(jnp.abs(values)))
    return safe_sqrt(sum_by(index, abs2(scale(values, 1 / size[index])), n)) * size


def _dense_rows(*operands: Array, shape: tuple[int, int], **_: Any) -> Array:
    rows, cols, values, wanted = operands
    count = len(wanted)
    places = jnp.full(shape[0], count, jnp.int32).at[wanted].min(jnp.arange(count, dtype=jnp.int32))
    block = jnp.zeros((count, shape[1]), values.dtype)
    return block.at[places[rows], cols].add(values, mode="drop")[places[wanted]]


def _along_values(tangent: Array, rows: Array, cols: Array, _: Array, W: Array, **size: int) -> Any:
    return times_op(rows, cols, tangent, W, **size)


def _along_dense(tangent: Array, *operands: Array, height: int) -> Array:
    return times_op(*operands[:3], tangent, height=height)


def _to_values(cotangent: Array, rows: Array, cols: Array, _: Any, W: Array, **__: int) -> Array:
    def products(at: tuple[Array, Array]) -> Array:
        return (cotangent[at[0]] * W[at[1]]).sum(1)

    return map_rows(products, (rows, cols), rows_per_block(W.shape[1], Budget.CHUNK))


def _to_dense(cotangent: Array, rows: Array, cols: Array, values: Array, W: Any, **_: int) -> Array:
    return times((cols, rows, values), cotangent, W.shape[0])


def _batch(operands: Any, axes: Any, *, height: int) -> tuple[Array, int]:
    if all(axis is None for axis in axes[:3]):  # With one sparse matrix, `vmap` only adds columns.
        W = jnp.moveaxis(operands[3], axes[3], 1)
        return times(operands[:3], lax.collapse(W, 1), height).reshape(height, *W.shape[1:]), 1
    # Many sparse matrices are the blocks of one.
    (rows, cols, values), W = mapped_first(operands[:3], axes[:3]), operands[3]
    block, inner = jnp.arange(len(rows), dtype=jnp.int32)[:, None], 0
    if axes[3] is not None:
        W = jnp.moveaxis(W, axes[3], 0)
        W, inner = lax.collapse(W, 0, 2), W.shape[1]
    if len(block) * max(height, inner, rows.shape[1]) >= 2**31:
        raise ValueError(
            f"{len(block)} sparse products at once have over 2**31 rows or entries. "
            "Use jcs.sweep with a smaller batch_size."
        )
    entries = (rows + height * block).ravel(), (cols + inner * block).ravel(), values.ravel()
    return times(entries, W, len(block) * height).reshape(len(block), height, W.shape[1]), 0


def _product(*operands: Any, height: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((height, operands[3].shape[1]), operands[3].dtype)


times_op = Op("sparse_times", xla.times, results=_product)
times_op.implement("cpu", supports=lambda *operands, **_: not is_complex(operands[3].dtype))
times_op.def_partials(None, None, _along_values, _along_dense)
times_op.def_transpose(2, _to_values)
times_op.def_transpose(3, _to_dense)
times_op.def_vmap(_batch)

norms_op = Op(
    "sparse_norms", _norms, results=lambda _, values, n: jax.ShapeDtypeStruct((n,), values.dtype)
)
norms_op.implement("cpu")

# So that `vmap` over the rows that are wanted still makes one pass.
dense_rows_op = Deferred("dense_rows", _dense_rows, shared=3)
