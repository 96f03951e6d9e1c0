"""The discrete Fourier transform."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from jcs._src.checks import common_dtype
from jcs._src.kernels.fourier import xla
from jcs._src.kernels.runtime.op import Deferred, mapped_first
from jcs._src.kernels.runtime.target import by_target


def fft(x: Inexact[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
    """Along the last axis, without normalisation."""
    if x.shape[-1] <= xla.RADIX:
        return jnp.fft.fft(x)
    return fft_op(x.astype(common_dtype(x.dtype, np.complex64)))


def fftn(x: Complex[Array, "batch *sides"]) -> Complex[Array, "batch *sides"]:
    """Along every axis but the first. XLA's own takes up to three at once, with no transposes."""
    return by_target(
        lambda target: target.name != "tpu" and x.ndim <= 4,
        lambda at_once: (
            jnp.fft.fftn(x, axes=range(1, x.ndim)) if at_once else along_each_axis(fft, x)
        ),
    )


def along_each_axis(transform: Callable[[Array], Array], x: Array) -> Array:
    """A transform of the last axis, applied to every axis but the first."""
    for _ in x.shape[1:]:
        x = jnp.moveaxis(transform(x), -1, 1)
    return x


fft_op = Deferred("fft", xla.fft)
fft_op.def_vmap(lambda operands, axes: (fft(*mapped_first(operands, axes)), 0))
fft_op.def_partials(lambda tangent, _: fft(tangent))
fft_op.def_transpose(0, lambda cotangent, _: fft(cotangent))  # the matrix is symmetric
