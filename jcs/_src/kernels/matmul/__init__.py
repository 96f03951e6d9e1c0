"""The matrix product, with an error that does not grow with the inner axis.

XLA's reductions, such as `jnp.sum`, add in a tree. Its products add one term after another, and in
float32 ten million positive terms then lose every digit.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.matmul.tiled import suits_tiles, tiled_product
from jcs._src.kernels.runtime.programs import jit
from jcs._src.kernels.runtime.target import Target, by_target

# The terms that are left to one product, before a reduction takes over.
VECTOR_RUN = 2**12
CPU_MATRIX_RUN = 2**18  # its products of matrices already work in blocks of some hundred terms
ACCELERATOR_RUN = 2**13
SHORT_SUM = 2**15  # up to here, cutting a product costs more speed than it gains accuracy


def product(a: Array, b: Array) -> Array:
    """`a @ b` for operands of one dtype, cut into runs if the inner axis is long."""
    whole = _dot if a.shape[-1] <= SHORT_SUM else _long_product
    return by_target(lambda t: tiled_product if suits_tiles(a, b, t) else whole, lambda f: f(a, b))


def is_local(*arrays: Array) -> bool:
    """Whether none of them can be split over devices, as far as their types tell."""
    meshes = (jax.typeof(x).sharding.mesh for x in arrays)
    return not any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)


def _dot(a: Array, b: Array) -> Array:
    # By default, TPUs multiply float32 in bfloat16.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jit
def _long_product(a: Array, b: Array) -> Array:
    terms, axis = a.shape[-1], max(b.ndim - 2, 0)
    has_vector = min(a.ndim, b.ndim) == 1 or min(a.shape[-2], b.shape[-1]) == 1

    def plan(target: Target) -> tuple[int, bool]:
        if not target.is_cpu:
            return min(terms, ACCELERATOR_RUN), False
        # XLA would gather a sharded operand in order to loop over it.
        return min(terms, VECTOR_RUN if has_vector else CPU_MATRIX_RUN), is_local(a, b)

    def part(start: Array | int, size: int) -> tuple[Array, Array]:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        return cut(a, axis=-1), cut(b, axis=axis)

    def in_runs(plan: tuple[int, bool]) -> Array:
        run, in_turn = plan
        count, rest = divmod(terms, run)
        if run == terms:
            return _dot(a, b)
        if in_turn:
            runs = lax.map(lambda i: _dot(*part(i * run, run)), jnp.arange(count, dtype=jnp.int32))
        else:
            left, right = part(0, count * run)
            left = left.reshape(*a.shape[:-1], count, run)
            right = right.reshape(*b.shape[:axis], count, run, *b.shape[axis + 1 :])
            runs = jax.vmap(_dot, (-2, axis))(left, right)
        return runs.sum(0) + _dot(*part(count * run, rest)) if rest else runs.sum(0)

    return by_target(plan, in_runs)
