"""Calling a function as one operation, so that the types of a mesh never reach inside it.

Within `shard_map`, and along explicit axes, JAX wants every loop to start from a state that is
typed as its results will be. A solver that starts from zeros is simpler if it never hears of that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jcs._src.kernels.runtime.op import Deferred


def call_opaquely(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, for an `fn` that closes over no traced value. A derivative runs it again."""
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)

    def flat(*leaves: Array) -> Any:
        results = fn(*eqx.combine(tree.unflatten(leaves), static))
        arrays, rest = eqx.partition(results, eqx.is_array)
        return arrays, _Static(rest)

    arrays, rest = opaque_op(*leaves, fn=flat)
    return eqx.combine(arrays, rest.value)


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, fn: Any) -> tuple[Any, int]:
    pairs = list(zip(operands, axes, strict=True))
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    firsts = tuple(None if axis is None else 0 for axis in axes)
    mapped = functools.partial(opaque_op, fn=jax.vmap(fn, firsts))
    shardings = (jax.typeof(x).sharding for x in operands)
    sharding = next((sharding for sharding in shardings if any(sharding.spec)), None)
    if sharding is None:
        return mapped(*operands), 0
    # An explicit axis splits the cases, so each device takes its own.
    split, whole = PartitionSpec(sharding.spec[0]), PartitionSpec()
    specs = tuple(whole if axis is None else split for axis in axes)
    names = set(sharding.mesh.explicit_axes)
    local = jax.shard_map(
        mapped, mesh=sharding.mesh, in_specs=specs, out_specs=split, axis_names=names
    )
    return local(*jax.reshard(operands, [sharding.update(spec=spec) for spec in specs])), 0


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, fn: Any) -> tuple[Any, Any]:
    """The derivative is this operation again, from one vector of tangents to one of changes."""
    results = opaque_op(*operands, fn=fn)
    moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
    vector, positions = _ravel(moving), list(moving)

    def linear(vector: Array, *operands: Array) -> Array:
        def of_moving(moved: Any) -> Any:
            results = fn(*(moved.get(i, x) for i, x in enumerate(operands)))
            return eqx.filter(results, eqx.is_inexact_array)

        start = {i: operands[i] for i in positions}
        return _ravel(jax.jvp(of_moving, (start,), (_unravel(vector, start),))[1])

    floats, others = eqx.partition(results, eqx.is_inexact_array)
    changes = _unravel(opaque_op(vector, *operands, fn=linear), floats)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), others)
    return results, eqx.combine(changes, zeros)


def _transpose(cotangent: Array, vector: Any, *operands: Array, fn: Any) -> Array:
    def transposed(cotangent: Array, *operands: Array) -> Array:
        zeros = jnp.zeros(vector.shape, vector.dtype)
        return jax.vjp(lambda vector: fn(vector, *operands), zeros)[1](cotangent)[0]

    return opaque_op(cotangent, *operands, fn=transposed)


def _ravel(tree: Any) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(tree)[0]


def _unravel(vector: Array, like: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(like)[1](vector)


opaque_op = Deferred("opaque", lambda *operands, fn, target: fn(*operands))
opaque_op.def_vmap(_batch)
opaque_op.def_jvp(_jvp)
opaque_op.def_transpose(0, _transpose)
