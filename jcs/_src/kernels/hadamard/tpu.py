"""The Hadamard transform for TPUs, in one pass: a tile is read, transformed whole, and written.

An axis too long for a tile is cut into runs, which XLA then joins.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float

from jcs._src.kernels import build
from jcs._src.kernels.hadamard import xla
from jcs._src.kernels.runtime.target import Target

SUBLANES, LANES = 8, 128  # the shape of a vector register
# Two tiles on their way in, two on their way out and the work between fit in 16 MB of fast memory.
TILE = 2**19


def supports_fwht(x: Any, *, axis: int, **_: Any) -> bool:
    return _supports(x, axis, x.shape[axis])


def supports_sampled(x: Any, signs: Any, rows: Any, *, axis: int, **_: Any) -> bool:
    return _supports(x, axis, signs.shape[-1])


def _supports(x: Any, axis: int, n: int) -> bool:
    """A shorter axis is one product anyway, and a few columns would leave most lanes idle."""
    inner = math.prod(x.shape[axis + 1 :])
    fills_lanes = n >= LANES and (inner == 1 or inner >= LANES)
    is_single = x.dtype in (np.float32, np.complex64)
    return fills_lanes and is_single and x.size > 0 and not build.is_portable()


def fwht(x: Array, *, axis: int, target: Target, **_: Any) -> Array:
    factor = x.shape[axis] ** -0.5
    return xla.by_parts(lambda x: _transform(x, axis, target, factor=factor), x)


def sampled_hadamard(*operands: Array, results: Any, **options: Any) -> Array:
    return xla.sampled_hadamard(*operands, transform=_transform, **options)


def _transform(
    x: Array, axis: int, target: Target, signs: Array | None = None, factor: float = 1
) -> Array:
    """`factor` times the product of the ±1 matrix with `signs * x`, along `axis`."""
    x = xla.signed(x, signs, axis)
    inner = math.prod(x.shape[axis + 1 :])
    run = min(x.shape[axis], TILE // (SUBLANES if inner == 1 else LANES))
    if inner == 1:
        runs = x.reshape(-1, run)
        tile = _fit(len(runs), TILE // run, SUBLANES), run
        H = jnp.asarray(scipy.linalg.hadamard(LANES), jnp.bfloat16)
        y = _each_tile(functools.partial(_along_rows, factor=factor), runs, tile, target, H)
    else:
        runs = x.reshape(-1, run, inner)
        width = _fit(inner, TILE // run, LANES)
        tile = min(len(runs), TILE // (run * width)), run, width
        y = _each_tile(functools.partial(_along_columns, factor=factor), runs, tile, target)
    return xla.transform(y.reshape(x.shape), axis, target, done=run)


def _fit(size: int, most: int, unit: int) -> int:
    return min(most, -(-size // unit) * unit)


def _each_tile(kernel: Any, x: Array, tile: tuple[int, ...], target: Target, *rest: Array) -> Array:
    """A tile may overhang x. What it reads there is never mixed with the rest, nor written."""
    from jax.experimental import pallas as pl  # slow to import, and of no use on a CPU

    tiles = pl.BlockSpec(tile, lambda *position: position)
    call = pl.pallas_call(
        kernel,
        jax.ShapeDtypeStruct(x.shape, x.dtype, manual_axis_type=jax.typeof(x).manual_axis_type),
        grid=tuple(map(pl.cdiv, x.shape, tile)),
        in_specs=[tiles, *(pl.BlockSpec(a.shape, lambda *_: (0, 0)) for a in rest)],
        out_specs=tiles,
        interpret=target.simulated,
        name="hadamard",
    )
    with jax.enable_x64(False):  # a TPU has no 64-bit indices
        return call(x, *rest)


def _along_rows(x: Any, H: Any, out: Any, *, factor: float) -> None:
    """The matrix unit mixes the lanes of each register, and butterflies mix the registers."""
    height, n = x.shape
    starts = range(0, n, LANES)
    # Scaled first, no sum is larger than the largest result.
    rest = jnp.concatenate([x[:, j : j + LANES] for j in starts]) * factor
    products = []
    for _ in range(3):  # H is exact in bfloat16, and three pieces of 8 bits hold a float32
        bits = lax.bitcast_convert_type(rest, jnp.int32) & -(2**16)
        piece = lax.bitcast_convert_type(bits, jnp.float32)
        rest -= piece
        products.append(
            lax.dot(
                piece.astype(jnp.bfloat16),
                H[...],
                precision=lax.Precision.DEFAULT,
                preferred_element_type=jnp.float32,
            )
        )
    y = _butterflies(products[2] + products[1] + products[0], height, len(starts))
    for i, j in enumerate(starts):
        out[:, j : j + LANES] = y[i * height : (i + 1) * height]


def _along_columns(x: Any, out: Any, *, factor: float) -> None:
    """Rotations mix the sublanes of each register, and butterflies mix the registers."""
    _, n, width = x.shape
    y = x[...].reshape(-1, SUBLANES, width) * factor
    sublane = lax.broadcasted_iota(jnp.int32, y.shape, 1)
    for h in (1, 2, 4):
        y = jnp.where(sublane & h == 0, y + jnp.roll(y, -h, 1), jnp.roll(y, h, 1) - y)
    out[...] = _butterflies(y.reshape(-1, width), SUBLANES, n // SUBLANES).reshape(x.shape)


def _butterflies(x: Float[Array, "r w"], height: int, count: int) -> Float[Array, "r w"]:
    """Transforms each `count` bands of `height` rows in turn, as if a band were one number."""
    for stage in range(count.bit_length() - 1):
        pairs = x.reshape(-1, 2, height << stage, x.shape[1])
        low, high = pairs[:, :1], pairs[:, 1:]
        x = jnp.concatenate([low + high, low - high], 1).reshape(x.shape)
    return x
