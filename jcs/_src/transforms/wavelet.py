"""Orthonormal periodic wavelet transforms, over every axis but the first."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


@functools.cache
def daubechies(moments: int) -> Float[np.ndarray, " taps"]:
    """The minimum-phase low-pass filter with 2·moments taps (Daubechies 1988).

    Its squared response is 2cos²ᴺ(ω/2)·P(sin²(ω/2)), where N is `moments` and P(y) is the sum of
    binom(N−1+k, k)yᵏ over k < N. Each root of P gives a pair z, 1/z; the filter takes the inner.
    """
    # Roots in 4y are far better conditioned, because the coefficients grow like 4ᵏ.
    P = [math.comb(moments - 1 + k, k) / 4**k for k in reversed(range(moments))]
    centres = 1 - np.roots(P).astype(complex) / 2
    pairs = centres + np.sqrt(centres**2 - 1)
    zeros = np.concatenate([np.where(abs(pairs) < 1, pairs, 1 / pairs), -np.ones(moments)])
    # Multiplying out the factors would cancel digits; sampling their product does not.
    delays = np.exp(-1j * np.pi * np.arange(2 * moments) / moments)
    taps = np.fft.ifft(np.prod(1 - np.outer(delays, zeros), axis=1)).real
    return taps * (math.sqrt(2) / taps.sum())


def wavelet_analysis(x: Array, lowpass: Float[Array, " taps"], levels: int) -> Array:
    """Signals to coefficients. Each level splits the leading corner into averages and details."""
    if not levels:
        return x
    for axis in range(1, x.ndim):
        x = _split(x, lowpass, axis)
    return _with_corner(x, wavelet_analysis(_corner(x), lowpass, levels - 1))


def wavelet_synthesis(c: Array, lowpass: Float[Array, " taps"], levels: int) -> Array:
    """The transpose of `wavelet_analysis`, which is also its inverse."""
    if not levels:
        return c
    x = _with_corner(c, wavelet_synthesis(_corner(c), lowpass, levels - 1))
    for axis in range(1, x.ndim):
        x = _merge(x, lowpass, axis)
    return x


def _corner(x: Array) -> Array:
    return lax.slice(x, (0,) * x.ndim, (len(x), *(side // 2 for side in x.shape[1:])))


def _with_corner(x: Array, corner: Array) -> Array:
    return lax.dynamic_update_slice(x, corner, (0,) * x.ndim)


def _filters(lowpass: Array, dtype: np.dtype) -> Float[Array, "2 taps"]:
    """The low-pass filter and its mirror, the high-pass one."""
    alternating = np.resize(np.array([1, -1], lowpass.dtype), len(lowpass))
    return jnp.stack([lowpass, lowpass[::-1] * alternating]).astype(dtype)


def _split(x: Array, lowpass: Array, axis: int) -> Array:
    """Output i of each filter f is the sum of f[j]·x[2i + j − delay], as in PyWavelets."""
    n, taps = x.shape[axis], len(lowpass)
    delay = taps // 2 - 1
    windows = (2 * np.arange(n // 2) + np.arange(taps)[:, None] - delay) % n
    return lax.collapse(_filter(x, windows, _filters(lowpass, x.dtype), axis), axis, axis + 2)


def _merge(c: Array, lowpass: Array, axis: int) -> Array:
    n, taps = c.shape[axis], len(lowpass)
    half = n // 2
    # Samples 2i − delay and 2i + 1 − delay take taps 2s and 2s + 1 from coefficient i − s.
    averages = (np.arange(half) - np.arange(taps // 2)[:, None]) % half
    windows = np.concatenate([averages, averages + half])
    pairs = _filter(c, windows, _filters(lowpass, c.dtype).reshape(taps, 2).T, axis)
    x = lax.collapse(pairs.swapaxes(axis, axis + 1), axis, axis + 2)
    return jnp.roll(x, 1 - taps // 2, axis)


def _filter(x: Array, windows: np.ndarray, weights: Array, axis: int) -> Array:
    """Replaces `axis` by two: [f, i] is the sum of weights[f, j]·x[windows[j, i]]."""
    samples = jnp.take(x, windows.astype(np.int32), axis, mode="clip")
    sums = jnp.tensordot(weights, samples, (1, axis), precision=lax.Precision.HIGHEST)
    return jnp.moveaxis(sums, 0, axis)
