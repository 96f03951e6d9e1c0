"""Orthonormal bases in which natural signals are nearly sparse."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jcs._src.checks import float_dtype, side_length, static_int
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.transforms.trigonometric import cosine_analysis, cosine_synthesis
from jcs._src.transforms.wavelet import daubechies, wavelet_analysis, wavelet_synthesis

MOST_MOMENTS = 38
FAMILIES = {"haar": 1} | {f"db{moments}": moments for moments in range(1, MOST_MOMENTS + 1)}


def dct(shape: int | Sequence[int], *, dtype: DTypeLike | None = None) -> Operator:
    """The orthonormal cosine basis (DCT-II) for signals of `shape`, flattened row by row.

    `B @ c` turns coefficients into a signal, like `scipy.fft.idctn(norm="ortho")`, and `B.T @ x`
    turns a signal into coefficients. A product costs n log n.

    Examples:
        >>> (jcs.dct((2, 2)).T @ jnp.ones(4)).round(3).tolist()[0]
        2.0
    """
    return Cosine(_sides(shape), float_dtype(dtype))


def wavelet(
    shape: int | Sequence[int],
    *,
    family: str = "haar",
    levels: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """An orthonormal periodic wavelet basis for signals of `shape`, flattened row by row.

    `B @ c` turns coefficients into a signal, and `B.T @ x` a signal into coefficients, in linear
    time (Mallat 1989). Reshaped to `shape`, the coefficients are laid out as by PyWavelets'
    `coeffs_to_array(wavedecn(x, family, "periodization", levels))`: the coarsest come first.

    Args:
        shape: A length, or the sides of an image or a volume. Each is a multiple of 2^levels.
        family: "haar", or "db1" to "db38" for that many vanishing moments (Daubechies 1988).
        levels: How often the signal is halved. By default, as often as the sides allow while
            they remain about as long as the filter, and at least once.
        dtype: float32 or float64; by default JAX's default float.

    Examples:
        >>> (jcs.wavelet(4).T @ jnp.array([3.0, 3.0, 1.0, 1.0])).round(3).tolist()[:2]
        [4.0, 2.0]
    """
    sides = _sides(shape)
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family is {family!r}. Pass 'haar', or 'db1' to 'db{MOST_MOMENTS}'.")
    lowpass = daubechies(FAMILIES[family])
    halvings = min((side & -side).bit_length() - 1 for side in sides)
    if levels is None:
        levels = max(1, min(halvings, (min(sides) // (len(lowpass) - 1)).bit_length() - 1))
    levels = static_int(levels, "levels")
    if levels > halvings:
        step = 2**levels
        below = tuple(max(side // step, 1) * step for side in sides)
        above = tuple(-(-side // step) * step for side in sides)
        raise ValueError(
            f"levels={levels} needs sides that are multiples of {step}, but shape is {sides}. "
            f"Crop or pad to {' or '.join(map(str, sorted({below, above})))}"
            + (f", or pass levels={halvings}." if halvings else ".")
        )
    return Wavelet(sides, jnp.asarray(lowpass.astype(float_dtype(dtype))), levels)


class Basis(RowwiseOperator):
    """An orthonormal basis for flattened arrays with the given `sides`."""

    sides: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sides), math.prod(self.sides)

    def column_norms(self) -> Array:
        return jnp.ones(self.shape[1], self.dtype)


class Cosine(Basis):
    entry_type: np.dtype = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    def _matvec(self, x: Array) -> Array:
        return self._along_each_side(cosine_synthesis, x)

    def _rmatvec(self, y: Array) -> Array:
        return self._along_each_side(cosine_analysis, y)

    def _along_each_side(self, transform: Callable[[Array], Array], flat: Array) -> Array:
        x = flat.reshape(len(flat), *self.sides)
        for _ in self.sides:
            x = jnp.moveaxis(transform(x), -1, 1)
        return x.reshape(flat.shape)


class Wavelet(Basis):
    lowpass: Float[Array, " taps"]
    levels: int = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.lowpass.dtype

    def _matvec(self, x: Array) -> Array:
        coefficients = x.reshape(len(x), *self.sides)
        return wavelet_synthesis(coefficients, self.lowpass, self.levels).reshape(x.shape)

    def _rmatvec(self, y: Array) -> Array:
        signals = y.reshape(len(y), *self.sides)
        return wavelet_analysis(signals, self.lowpass, self.levels).reshape(y.shape)


def _sides(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) and not np.ndim(shape):
        return (side_length(shape, "shape"),)
    if not len(shape):
        raise ValueError("shape is empty. Pass a length, or the sides of an image.")
    sides = tuple(static_int(side, "each side of shape") for side in shape)
    side_length(math.prod(sides), "the product of shape")
    return sides
