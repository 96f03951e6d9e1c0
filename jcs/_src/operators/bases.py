"""Orthonormal bases in which natural signals are nearly sparse."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jcs._src.checks import float_dtype, is_complex, real_dtype, static_int
from jcs._src.kernels.fourier import along_each_axis, fftn
from jcs._src.operators.algebra import Product, Rows, Scaled, Sum, Transposed
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.operators.combined import RealParts, Stacked
from jcs._src.operators.fourier import complex_by_default
from jcs._src.operators.grid import Sides, as_axes, as_sides
from jcs._src.operators.hadamard import HadamardRows
from jcs._src.transforms.trigonometric import cosine_analysis, cosine_synthesis
from jcs._src.transforms.wavelet import daubechies, wavelet_analysis, wavelet_synthesis

MOST_MOMENTS = 38
FAMILIES = {"haar": 1} | {f"db{moments}": moments for moments in range(1, MOST_MOMENTS + 1)}


def fourier(shape: Sides, *, axes: Sides | None = None, dtype: DTypeLike | None = None) -> Operator:
    """The whole orthonormal Fourier transform of signals of `shape`, flattened row by row.

    `F @ x` is `numpy.fft.fftn(x, axes=axes, norm="ortho")`, so the zero frequency comes first, and
    `F.H` is its inverse. `F[rows]` measures chosen frequencies. A product costs n log n.

    Examples:
        >>> [round(x, 3) for x in (jcs.fourier((2, 2)) @ jnp.ones(4)).real.tolist()]
        [2.0, 0.0, 0.0, 0.0]
    """
    sides, dtype = as_sides(shape), complex_by_default(dtype)
    if not is_complex(dtype):
        raise TypeError(f"dtype is {dtype}, but must be complex. For a real transform, use dct.")
    return Fourier(sides, _some_of(axes, sides), dtype)


def dct(shape: Sides, *, axes: Sides | None = None, dtype: DTypeLike | None = None) -> Operator:
    """The orthonormal cosine basis (DCT-II) for signals of `shape`, flattened row by row.

    `B @ c` turns coefficients into a signal, like `scipy.fft.idctn(norm="ortho")`, and `B.T @ x`
    turns a signal into coefficients. It works along `axes`, or all. A product costs n log n.

    Examples:
        >>> round((jcs.dct((2, 2)).T @ jnp.ones(4))[0].item(), 3)
        2.0
    """
    sides = as_sides(shape)
    return Cosine(sides, _some_of(axes, sides), float_dtype(dtype))


def wavelet(
    shape: Sides,
    *,
    family: str = "haar",
    levels: int | None = None,
    axes: Sides | None = None,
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
        axes: Those to transform, by default all. For a colour image, pass (0, 1).
        dtype: float32 or float64; by default JAX's default float.

    Examples:
        >>> [round(x, 3) for x in (jcs.wavelet(4).T @ jnp.array([3.0, 3.0, 1.0, 1.0]))[:2].tolist()]
        [4.0, 2.0]
    """
    sides = as_sides(shape)
    chosen = tuple(sides[axis] for axis in as_axes(axes, sides))
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family is {family!r}. Pass 'haar', or 'db1' to 'db{MOST_MOMENTS}'.")
    lowpass = daubechies(FAMILIES[family])
    halvings = min((side & -side).bit_length() - 1 for side in chosen)
    if levels is None:
        levels = max(1, min(halvings, (min(chosen) // (len(lowpass) - 1)).bit_length() - 1))
    levels = static_int(levels, "levels")
    if levels > halvings:
        step = 2**levels
        below = tuple(max(side // step, 1) * step for side in chosen)
        above = tuple(-(-side // step) * step for side in chosen)
        raise ValueError(
            f"levels={levels} needs sides that are multiples of {step}, but shape is {chosen}. "
            f"Crop or pad to {' or '.join(map(str, sorted({below, above})))}"
            + (f", or pass levels={halvings}." if halvings else ", or pass axes to leave one out.")
        )
    lowpass = jnp.asarray(lowpass.astype(float_dtype(dtype)))
    return Wavelet(sides, _some_of(axes, sides), lowpass, levels)


def ends_in_basis(A: Operator) -> bool:
    """Whether A is some operator times an orthonormal basis, whose coefficients share one unit."""
    match A:
        case Product():
            return _is_basis(A.right) or ends_in_basis(A.right)
        case Rows() | Scaled() | RealParts():
            return ends_in_basis(A.operator)
        case Sum():
            return ends_in_basis(A.left) and ends_in_basis(A.right)
    return isinstance(A, Stacked) and all(map(ends_in_basis, A.parts))


def samples_a_transform(A: Operator) -> bool:
    """Whether A is some rows of an orthonormal transform, as `fourier(shape)[mask] @ basis` is."""
    match A:
        case Product():
            return samples_a_transform(A.left) and _is_basis(A.right)
        case Rows() | Scaled() | RealParts():
            return samples_a_transform(A.operator)
        case HadamardRows():
            return A.signs is None
    return _is_basis(A)


def _is_basis(A: Operator) -> bool:
    return _is_basis(A.operator) if isinstance(A, Transposed | Scaled) else isinstance(A, Basis)


def _some_of(axes: Sides | None, sides: tuple[int, ...]) -> tuple[int, ...] | None:
    return None if axes is None else as_axes(axes, sides)


class Basis(RowwiseOperator):
    """An orthonormal transform of flattened arrays with the given `sides`, along `axes` or all."""

    sides: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sides), math.prod(self.sides)

    def column_norms(self) -> Array:
        return jnp.ones(self.shape[1], real_dtype(self.dtype))

    def _on_grids(self, transform: Callable[[Array], Array], flat: Array) -> Array:
        """`transform` works along every axis but the first, into which the others are merged."""
        axes = [1 + axis for axis in self.axes or range(len(self.sides))]
        last = range(-len(axes), 0)
        x = jnp.moveaxis(flat.reshape(len(flat), *self.sides), axes, last)
        grids = transform(lax.collapse(x, 0, x.ndim - len(axes)))
        return jnp.moveaxis(grids.reshape(x.shape), last, axes).reshape(flat.shape)


class Cosine(Basis):
    entry_type: np.dtype = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    def _matvec(self, x: Array) -> Array:
        return self._on_grids(lambda c: along_each_axis(cosine_synthesis, c), x)

    def _rmatvec(self, y: Array) -> Array:
        return self._on_grids(lambda x: along_each_axis(cosine_analysis, x), y)


class Fourier(Basis):
    entry_type: np.dtype = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    def _matvec(self, x: Array) -> Array:
        return self._on_grids(lambda x: fftn(x) * math.prod(x.shape[1:]) ** -0.5, x)

    def _rmatvec(self, y: Array) -> Array:
        return self._matvec(y.conj()).conj()

    @property
    def _entry_size(self) -> float | None:
        return self.shape[1] ** -0.5 if len(self.axes or self.sides) == len(self.sides) else None


class Wavelet(Basis):
    lowpass: Float[Array, " taps"]
    levels: int = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.lowpass.dtype

    def _matvec(self, x: Array) -> Array:
        return self._on_grids(lambda c: wavelet_synthesis(c, self.lowpass, self.levels), x)

    def _rmatvec(self, y: Array) -> Array:
        return self._on_grids(lambda x: wavelet_analysis(x, self.lowpass, self.levels), y)
