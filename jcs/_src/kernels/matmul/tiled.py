"""Products that a TPU compiles quickly.

Its compiler unrolls a product at full precision as far as the chip's memory allows, and takes
seconds over each. A solver with its fall-backs holds dozens, so it loops over tiles instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jcs._src.kernels.runtime.programs import jit
from jcs._src.kernels.runtime.target import Target, candidates, forced

Function = TypeVar("Function", bound=Callable[..., Any])

TILE = 256
LONG_TILE = 512  # for a pass over the data, where the time to run matters too
LONG_SIDE = 2**13


def with_many_products(fn: Function) -> Function:
    """Marks a function that holds so many products that each must be quick to compile."""

    @functools.wraps(fn)
    def marked(*args: Any, **options: Any) -> Any:
        targets = (dataclasses.replace(t, in_tiles=t.name == "tpu") for t in candidates())
        with forced(*targets):
            return fn(*args, **options)

    return cast(Function, marked)


def suits_tiles(a: Array, b: Array, target: Target) -> bool:
    are_matrices = a.ndim == b.ndim == 2 and a.size * b.size > 0
    return target.in_tiles and are_matrices and max(*a.shape, *b.shape) > TILE


@jit
def tiled_product(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    (m, k), n = a.shape, b.shape[1]
    side = LONG_TILE if k > LONG_SIDE and min(m, n) >= LONG_TILE else TILE
    height, depth, width = (min(size, side) for size in (m, k, n))
    a = jnp.pad(a, [(0, -m % height), (0, -k % depth)])
    b = jnp.pad(b, [(0, -k % depth), (0, -n % width)])

    def tile(i: Array, j: Array) -> Array:
        def add(sums: tuple[Array, Array], start: Array) -> tuple[Any, None]:
            left = lax.dynamic_slice(a, (i, start), (height, depth))
            right = lax.dynamic_slice(b, (start, j), (depth, width))
            term = jnp.matmul(left, right, precision=lax.Precision.HIGHEST) + sums[1]
            total = sums[0] + term
            return (total, term - (total - sums[0])), None  # with what rounding dropped

        return lax.scan(add, (jnp.zeros_like(a, shape=(height, width)),) * 2, starts(k))[0][0]

    def starts(size: int) -> Array:
        return jnp.arange(0, size, side, dtype=jnp.int32)

    tiles = lax.map(lambda i: lax.map(functools.partial(tile, i), starts(n)), starts(m))
    return tiles.swapaxes(1, 2).reshape(len(a), -1)[:m, :n]
