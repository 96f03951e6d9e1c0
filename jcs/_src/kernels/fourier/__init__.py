"""The discrete Fourier transform."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact


def fft(x: Inexact[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
    """Along the last axis, without normalisation."""
    return jnp.fft.fft(x)
