"""The discrete Fourier transform."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from jcs._src.checks import common_dtype
from jcs._src.kernels.fourier import xla
from jcs._src.kernels.op import Op, mapped_first


def fft(x: Inexact[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
    """Along the last axis, without normalisation."""
    if x.shape[-1] <= xla.RADIX:
        return jnp.fft.fft(x)
    return fft_op(x.astype(common_dtype(x.dtype, np.complex64)))


fft_op = Op("fft", xla.fft)
fft_op.def_vmap(lambda operands, axes: (fft(*mapped_first(operands, axes)), 0))
fft_op.def_partials(lambda tangent, _: fft(tangent))
fft_op.def_transpose(0, lambda cotangent, _: fft(cotangent))  # the matrix is symmetric
