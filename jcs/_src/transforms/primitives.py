"""The Hadamard transforms as JAX primitives, with their rules for derivatives and `vmap`.

`fwht_p(x, axis=)` is the orthonormal transform. `sampled_p(x, signs, rows, axis=, transposed=)`
multiplies by H[rows, :n] · diag(signs), or by its transpose. Under `vmap`, signs and rows gain
leading axes, the stack. All three operands have each of those axes, in full or with length 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.interpreters import ad, batching
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jcs._src.native.primitive import define
from jcs._src.transforms import portable


def _fwht_batch(operands: Any, dims: Any, *, axis: int) -> tuple[Array, int]:
    return fwht_p.bind(*operands, axis=axis + (dims[0] <= axis)), dims[0]


fwht_p = define("jcs_fwht", portable.fwht, "axis")
fwht_p.def_abstract_eval(lambda x, *, axis: x)
ad.deflinear2(fwht_p, lambda cotangent, x, *, axis: [fwht_p.bind(cotangent, axis=axis)])
batching.primitive_batchers[fwht_p] = _fwht_batch


def _sampled_type(x: Any, signs: Any, rows: Any, *, axis: int, transposed: bool) -> ShapedArray:
    shape, spec, sharding = list(x.shape), list(x.sharding.spec), x.sharding
    shape[axis], spec[axis] = (signs if transposed else rows).shape[-1], None
    for other in (signs, rows):
        for i, size in enumerate(other.shape[:-1]):
            shape[i] = shape[i] if size == 1 else size
            if other.sharding.spec[i]:
                spec[i], sharding = other.sharding.spec[i], other.sharding
    return x.update(shape=tuple(shape), sharding=sharding.update(spec=PartitionSpec(*spec)))


def _sampled_along_x(tangent: Array, x: Array, signs: Array, rows: Array, **params: Any) -> Array:
    return sampled_p.bind(tangent, signs, rows, **params)


def _sampled_along_signs(
    tangent: Array, x: Array, signs: Array, rows: Array, *, axis: int, transposed: bool
) -> Array:
    def unsigned(x: Array) -> Array:
        return sampled_p.bind(x, jnp.ones_like(signs), rows, axis=axis, transposed=transposed)

    others = [i for i in range(signs.ndim - 1, x.ndim) if i != axis]
    tangent = jnp.expand_dims(tangent.astype(x.dtype), others)
    return unsigned(x) * tangent if transposed else unsigned(x * tangent)


def _sampled_transpose(
    cotangent: Any, x: Any, signs: Array, rows: Array, *, axis: int, transposed: bool
) -> tuple[Any, None, None]:
    if isinstance(cotangent, ad.Zero):
        return None, None, None
    result = sampled_p.bind(cotangent, signs, rows, axis=axis, transposed=not transposed)
    shared = [i for i in range(rows.ndim - 1) if x.aval.shape[i] != result.shape[i]]
    if shared:
        result = result.sum(shared, keepdims=True)
    if jax.typeof(result).sharding.spec != x.aval.sharding.spec:
        result = jax.reshard(result, x.aval.sharding)
    return result, None, None


def _sampled_batch(operands: Any, dims: Any, *, axis: int, transposed: bool) -> tuple[Array, int]:
    x, signs, rows = operands
    if dims[1] is None and dims[2] is None:
        dim = max(dims[0], rows.ndim - 1)  # behind the stack
        x = jnp.moveaxis(x, dims[0], dim)
        return sampled_p.bind(x, signs, rows, axis=axis + (dim <= axis), transposed=transposed), dim
    pairs = zip(operands, dims, strict=True)
    stacked = (a[None] if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in pairs)
    return sampled_p.bind(*stacked, axis=axis + 1, transposed=transposed), 0


sampled_p = define("jcs_sampled_hadamard", portable.sampled_hadamard, "axis", "transposed")
sampled_p.def_abstract_eval(_sampled_type)
ad.defjvp(sampled_p, _sampled_along_x, _sampled_along_signs, None)
ad.primitive_transposes[sampled_p] = _sampled_transpose
batching.primitive_batchers[sampled_p] = _sampled_batch
