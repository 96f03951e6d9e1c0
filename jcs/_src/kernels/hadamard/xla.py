"""The Hadamard transforms in plain XLA.

H_ab = H_a ⊗ H_b, so a transform is a few products with small Hadamard matrices.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.linalg
from jax import lax
from jaxtyping import Array

from jcs._src.checks import is_complex
from jcs._src.kernels.loops import map_rows
from jcs._src.kernels.target import Budget, Target
from jcs._src.linalg import matmul, next_power_of_two, scale

SMALLEST_BLOCK = 1024


def fwht(x: Array, *, axis: int, target: Target) -> Array:
    def orthonormal(x: Array, axis: int) -> Array:
        return _transform(x * x.shape[axis] ** -0.5, axis, target)

    return _in_pieces(orthonormal, x, axis, x.shape[axis], target)


def sampled_hadamard(
    x: Array, signs: Array, rows: Array, *, axis: int, transposed: bool, target: Target
) -> Array:
    if rows.ndim == 1:
        fn = functools.partial(
            _spread if transposed else _sample, signs=signs, rows=rows, target=target
        )
        return _in_pieces(fn, x, axis, len(signs), target)
    fn = functools.partial(sampled_hadamard, axis=axis - 1, transposed=transposed, target=target)
    operands = x, signs, rows
    size = next((len(a) for a in operands if len(a) != 1), 1)
    in_axes = [0 if len(a) == size else None for a in operands]
    return jax.vmap(fn, in_axes)(*(a if len(a) == size else a[0] for a in operands))


def _in_pieces(
    fn: Callable[[Array, int], Array], x: Array, axis: int, n: int, target: Target
) -> Array:
    """`fn(x, axis)` for a real linear `fn`, on real arrays, and on CPU a cacheful at a time."""
    if is_complex(x.dtype):
        return lax.complex(*(_in_pieces(fn, part, axis, n, target) for part in (x.real, x.imag)))
    if not target.is_one_cpu:
        return fn(x, axis)
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    size = target.rows(n * math.prod(after), Budget.PASSES)
    y = map_rows(lambda x: fn(x, 1), x.reshape(math.prod(before), *x.shape[axis:]), size)
    return y.reshape(*before, *y.shape[1:])


def _transform(x: Array, axis: int, target: Target) -> Array:
    """The product with the ±1 matrix along `axis`, one Kronecker factor at a time."""
    before, n, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    bits = n.bit_length() - 1
    # A matrix unit multiplies by 128 columns as quickly as by few. A CPU pays for each.
    count = -(-bits // (4 if target.is_cpu else 7))
    done = 1
    for i in reversed(range(count)):
        radix = 2 ** ((bits + i) // count)
        H = jnp.asarray(scipy.linalg.hadamard(radix), x.dtype)
        inner = done * math.prod(after)
        if target.is_one_cpu and inner >= radix:  # As a batch of products, it needs no transpose.
            x = x.reshape(-1, radix, inner)
            x = matmul(jnp.broadcast_to(H, (len(x), radix, radix)), x)
        else:
            x = x.reshape(*before, n // (radix * done), radix, done, *after)
            x = jnp.tensordot(x, H, (axis + 1, 0), precision=lax.Precision.HIGHEST)
            x = jnp.moveaxis(x, -1, axis + 1)
        done *= radix
    return x.reshape(*before, n, *after)


def _sample(x: Array, axis: int, *, signs: Array, rows: Array, target: Target) -> Array:
    """Sums the shares of blocks of x, so that only one block is transformed at a time."""
    n, m = len(signs), len(rows)
    enough = max(m, SMALLEST_BLOCK, target.entries(Budget.PASSES) * n // max(x.size, 1))
    block = next_power_of_two(min(n, enough))

    def share(x: Array, signs: Array, start: Array) -> Array:
        # For j < block, H[r, start + j] = H[r, start] · H[r mod block, j].
        y = _transform(_pad(scale(x, signs, axis), axis, block), axis, target)
        picked = jnp.take(y, rows & (block - 1), axis, mode="clip")
        return scale(picked, 1 - 2 * (lax.population_count(rows & start) & 1), axis)

    def sum_shares(x: Array, signs: Array, offset: Array) -> Array:
        def step(total: Array, start: Array) -> tuple[Array, None]:
            part = lax.dynamic_slice_in_dim(x, start, block, axis)
            flips = lax.dynamic_slice_in_dim(signs, start, block)
            return total + share(part, flips, offset + start), None

        last = (len(signs) - 1) // block * block
        total = share(lax.slice_in_dim(x, last, None, axis=axis), signs[last:], offset + last)
        starts = jnp.arange(0, last, block, dtype=jnp.int32)
        return lax.scan(step, total, starts)[0] if last else total

    if target.devices == 1 or axis == x.ndim - 1 or n < target.devices * block:
        return sum_shares(x, signs, jnp.int32(0))
    # The rows of a tall matrix may be sharded: give each device its own run of blocks.
    run = -(-n // (target.devices * block)) * block
    x = _pad(x, axis, target.devices * run)
    x = x.reshape(*x.shape[:axis], target.devices, run, *x.shape[axis + 1 :])
    signs = _pad(signs, 0, target.devices * run).reshape(target.devices, run)
    offsets = jnp.arange(target.devices, dtype=jnp.int32) * run
    return jax.vmap(sum_shares, (axis, 0, 0))(x, signs, offsets).sum(0)


def _spread(y: Array, axis: int, *, signs: Array, rows: Array, target: Target) -> Array:
    n = len(signs)
    x = jnp.zeros((*y.shape[:axis], next_power_of_two(n), *y.shape[axis + 1 :]), y.dtype)
    x = _transform(x.at[(slice(None),) * axis + (rows,)].add(y), axis, target)
    return scale(lax.slice_in_dim(x, 0, n, axis=axis), signs, axis)


def _pad(x: Array, axis: int, length: int) -> Array:
    return jnp.pad(x, [(0, length - size if i == axis else 0) for i, size in enumerate(x.shape)])
