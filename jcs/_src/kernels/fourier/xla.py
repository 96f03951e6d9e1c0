"""The Fourier transform of any length, in plain XLA."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.target import Target
from jcs._src.linalg import next_power_of_two, scale


def fft(x: Array, *, target: Target) -> Array:
    """For a TPU, XLA takes each prime factor of the length as a dense matrix."""
    return _bluestein(x) if target.name == "tpu" else jnp.fft.fft(x)


def _bluestein(x: Array) -> Array:
    """Since 2jk = j² + k² − (k − j)², the transform is a convolution with a chirp."""
    n = x.shape[-1]
    size, j = next_power_of_two(2 * n - 1), jnp.arange(n, dtype=jnp.int32)
    angles = product_modulo(j, j, 2 * n).astype(x.real.dtype) * (np.pi / n)
    chirp = lax.complex(jnp.cos(angles), -jnp.sin(angles))
    around = jnp.concatenate([chirp, jnp.zeros(size - 2 * n + 1, x.dtype), chirp[:0:-1]])
    spectrum = scale(jnp.fft.fft(scale(x, chirp, -1), size), jnp.fft.fft(around.conj()), -1)
    return scale(jnp.fft.ifft(spectrum)[..., :n], chirp, -1)


def product_modulo(a: Array, b: Array, n: int) -> Array:
    """a·b mod n for a, b < n, taking as many bits of b at a time as 32-bit integers allow."""
    a, b = a.astype(jnp.uint32), b.astype(jnp.uint32)
    width = min(32 - n.bit_length(), 16)
    product = jnp.zeros((), jnp.uint32)
    for shift in reversed(range(0, n.bit_length(), width)):
        digit = (b >> shift) & (2**width - 1)
        product = ((product << width) % n + a * digit % n) % n
    return product
