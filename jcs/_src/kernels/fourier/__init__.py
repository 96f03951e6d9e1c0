"""The discrete Fourier transform."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from jcs._src.checks import common_dtype
from jcs._src.kernels.fourier import xla
from jcs._src.kernels.op import Op, mapped_first

MAX_DENSE_LENGTH = 128  # up to which a TPU takes any transform as one product


def fft(x: Inexact[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
    """Along the last axis, without normalisation."""
    n = x.shape[-1]
    if n <= MAX_DENSE_LENGTH or n.bit_count() == 1:
        return jnp.fft.fft(x)
    return fft_op(x.astype(common_dtype(x.dtype, np.complex64)))


fft_op = Op("fft", xla.fft)
fft_op.def_vmap(lambda operands, axes: (fft(*mapped_first(operands, axes)), 0))
fft_op.def_partials(lambda tangent, _: fft(tangent))
fft_op.def_transpose(0, lambda cotangent, _: fft(cotangent))  # the matrix is symmetric
