"""Which Hadamard transforms cuda.cu takes, and how they are cut into its tiles."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jcs._src.kernels import build

TILE_BITS = 14
THREAD_BITS = 10
LINE_BITS = 5  # 32 columns fill a line of the cache
NARROWEST_BITS = 2  # fewer than 4 columns would waste most of each read
BLOCKS = 1024  # enough to keep every multiprocessor busy to the end


def supports_fwht(x: Any, *, axis: int, **_: Any) -> bool:
    n, inner = _around(x.shape, axis)[1:]
    return x.dtype == np.float32 and x.size > 0 and inner == 1 and n <= 2**TILE_BITS


def fwht(x: Array, *, axis: int, **_: Any) -> Array:
    vectors = x.reshape(-1, x.shape[axis])
    like = jax.ShapeDtypeStruct(vectors.shape, x.dtype)
    return build.call("cuda", "fwht", like, vectors).reshape(x.shape)


def supports_sampled(
    x: Any, signs: Any, rows: Any, *, axis: int, transposed: bool, **_: Any
) -> bool:
    """One operator, whose results for a narrow strip of columns fit in a tile."""
    if transposed or rows.ndim > 1 or x.dtype != np.float32 or not (x.size and rows.size):
        return False
    n, inner = _around(x.shape, axis)[1:]
    return n < 2**31 and _bits(rows.size) + min(_bits(inner), NARROWEST_BITS) <= TILE_BITS


def sampled_hadamard(
    x: Array, signs: Array, rows: Array, *, axis: int, results: Any, **_: Any
) -> Array:
    (outer, n, inner), m = _around(x.shape, axis), len(rows)
    whole = _bits(max(n, m))
    wanted = max(LINE_BITS, TILE_BITS - whole)
    column_bits = min(wanted, _bits(inner), TILE_BITS - _bits(m), THREAD_BITS)
    row_bits = min(whole, TILE_BITS - column_bits)
    tiles = _parts(inner, column_bits) * _parts(outer, TILE_BITS - row_bits - column_bits)
    splits = min(_parts(n, row_bits), -(-BLOCKS // tiles))
    shares = build.call(
        "cuda",
        "sampled_hadamard",
        jax.ShapeDtypeStruct((splits, outer, m, inner), x.dtype),
        *(x.reshape(outer, n, inner), signs, rows),
        row_bits=row_bits,
        column_bits=column_bits,
    )
    return shares.sum(0).reshape(results.shape)  # unlike atomic additions, this is repeatable


def _around(shape: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])


def _bits(size: int) -> int:
    return (size - 1).bit_length()


def _parts(size: int, bits: int) -> int:
    return -(-size >> bits)
