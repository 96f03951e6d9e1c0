"""Real transforms along the last axis, each by one FFT of the same length."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jcs._src.checks import is_complex
from jcs._src.kernels.fourier import fft


def _also_complex(transform: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Extends a linear map of real vectors to complex ones."""

    @functools.wraps(transform)
    def extended(x: Array) -> Array:
        if not is_complex(x.dtype):
            return transform(x)
        return lax.complex(*transform(jnp.stack([x.real, x.imag])))

    return extended


@_also_complex
def hartley(x: Array) -> Array:
    """The product with the matrix (cos + sin)(2π·jk/n)."""
    spectrum = fft(x)
    return spectrum.real - spectrum.imag


@_also_complex
def cosine_analysis(x: Array) -> Array:
    """The orthonormal DCT-II, by the reordering of Makhoul (1980)."""
    reordered = jnp.concatenate([x[..., ::2], x[..., 1::2][..., ::-1]], axis=-1)
    return (fft(reordered) * _twiddles(x)).real


@_also_complex
def cosine_synthesis(c: Array) -> Array:
    """The transpose of `cosine_analysis`, which is also its inverse."""
    twiddles = _twiddles(c)
    reordered = fft(c.astype(twiddles.dtype) * twiddles).real
    interleaved = jnp.stack([reordered, reordered[..., ::-1]], axis=-1)
    return lax.collapse(interleaved, c.ndim - 1)[..., : c.shape[-1]]


def _twiddles(x: Array) -> Complex[Array, "..."]:
    n = x.shape[-1]
    k = jnp.arange(n, dtype=x.dtype).reshape((1,) * (x.ndim - 1) + (n,))
    angles, sizes = k * (np.pi / (2 * n)), jnp.sqrt(jnp.minimum(k + 1, 2) / n)
    return lax.complex(sizes * jnp.cos(angles), -sizes * jnp.sin(angles))
