"""The Fourier transform of awkward lengths, on the paths of a CPU and of a TPU."""

import jax
import numpy as np
import pytest

from jcs._src.kernels.fourier import fft
from jcs._src.kernels.runtime.target import forced, standard
from tests.support import assert_close


@pytest.mark.parametrize(("name", "n"), [("cpu", 131), ("tpu", 1000), ("tpu", 512), ("tpu", 65537)])
def test_values_and_gradients_match_numpy(name, n):
    x, weights = np.random.default_rng(0).standard_normal((2, 2, n), np.float32)

    def total(x):
        spectrum = jax.vmap(fft, 1)(x.T)
        return (spectrum.imag * weights).sum(), spectrum

    with forced(standard(name)):
        gradient, spectrum = jax.jit(jax.grad(total, has_aux=True))(x)
    assert_close(spectrum, np.fft.fft(x.astype(float)), 2e-6)
    assert_close(gradient, np.fft.fft(weights.astype(float)).imag, 2e-6)
