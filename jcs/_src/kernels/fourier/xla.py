"""The Fourier transform of any length, in plain XLA."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.runtime.target import Target
from jcs._src.linalg import matmul, next_power_of_two, scale

RADIX = 128  # the side of a TPU's matrix unit


def fft(x: Array, *, target: Target) -> Array:
    """For a TPU, XLA's own is slow to compile, and takes each prime factor as a dense matrix."""
    if target.name != "tpu":
        return jnp.fft.fft(x)
    return _cooley_tukey(x) if x.shape[-1].bit_count() == 1 else _bluestein(x)


def _cooley_tukey(x: Array) -> Array:
    """For a power of two: dense transforms down the columns of x as a matrix, then its rows."""
    *batch, n = x.shape
    if n <= RADIX:
        return matmul(x.reshape(-1, n), _waves(n, n, n, x.dtype)).reshape(x.shape)
    columns = x.reshape(-1, n // RADIX, RADIX).mT
    turned = _cooley_tukey(columns) * _waves(RADIX, n // RADIX, n, x.dtype)[None]
    return _cooley_tukey(turned.mT).mT.reshape(*batch, n)


def _bluestein(x: Array) -> Array:
    """Since 2jk = j² + k² − (k − j)², the transform is a convolution with a chirp."""
    n = x.shape[-1]
    size = next_power_of_two(2 * n - 1)
    j = lax.optimization_barrier(jnp.arange(size, dtype=jnp.int32))  # against constant folding
    distance = jnp.minimum(j, size - j)
    chirp = _root_of_unity(product_modulo(distance, distance, 2 * n), 2 * n, x.dtype)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - n)])
    spectrum = scale(_cooley_tukey(scale(padded, chirp, -1)), _cooley_tukey(chirp.conj()), -1)
    return scale(_cooley_tukey(spectrum.conj()).conj(), chirp / size, -1)[..., :n]


def _waves(rows: int, columns: int, n: int, dtype: np.dtype) -> Array:
    """A corner of the Fourier matrix of order n."""
    j, k = (jnp.arange(count, dtype=jnp.uint32) for count in (rows, columns))
    return _root_of_unity(jnp.outer(j, k) % n, n, dtype)


def _root_of_unity(power: Array, n: int, dtype: np.dtype) -> Array:
    angles = power.astype(jnp.finfo(dtype).dtype) * (2 * np.pi / n)
    return lax.complex(jnp.cos(angles), -jnp.sin(angles))


def product_modulo(a: Array, b: Array, n: int) -> Array:
    """a·b mod n for a, b < n, taking as many bits of b at a time as 32-bit integers allow."""
    a, b = a.astype(jnp.uint32), b.astype(jnp.uint32)
    width = min(32 - n.bit_length(), 16)
    product = jnp.zeros((), jnp.uint32)
    for shift in reversed(range(0, n.bit_length(), width)):
        digit = (b >> shift) & (2**width - 1)
        product = ((product << width) % n + a * digit % n) % n
    return product
