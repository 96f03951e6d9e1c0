"""Random rows of the Fourier matrix, applied by the fast transform."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Inexact, Int32, PRNGKeyArray

from jcs._src.checks import as_key, float_dtype, is_complex, real_dtype
from jcs._src.kernels.fourier import fft
from jcs._src.kernels.fourier.xla import product_modulo
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import norm, safe_sqrt, scale
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.operators.hadamard import draw_distinct
from jcs._src.operators.padding import Size
from jcs._src.transforms.trigonometric import hartley


def fourier_rows(
    key: PRNGKeyArray,
    m: ArrayLike,
    n: int,
    *,
    max_m: int | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """m distinct random rows exp(−2πi·fj/n)/√m of the Fourier matrix (Candès and Tao 2006).

    It is never stored, and a product costs n log n. The dtype is complex by default. A real one
    gives the same rows of the Hartley matrix, (cos + sin)(2π·fj/n)/√m, which is the real form of
    the Fourier matrix. The other arguments are those of `gaussian`, with m at most n.

    Examples:
        >>> jcs.fourier_rows(jax.random.key(0), 4, 10).columns(0).real.tolist()
        [0.5, 0.5, 0.5, 0.5]
    """
    dtype = complex_by_default(dtype)
    size = Size.of(m, n, max_m, real_dtype(dtype))
    if size.max_m > size.n:
        raise ValueError(
            f"m (or max_m) is {size.max_m}, but a Fourier matrix for n={size.n} has only {size.n} "
            f"rows. Pass at most {size.n}."
        )
    return _draw(as_key(key), size, dtype)


def complex_by_default(dtype: DTypeLike | None) -> np.dtype:
    return float_dtype(complex if dtype is None else dtype, allow_complex=True)


class FourierRows(RowwiseOperator):
    """diag(weights) · F[rows], for the Fourier matrix F, or the Hartley one if weights are real."""

    rows: Int32[Array, " m"]
    weights: Inexact[Array, " m"]
    n: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.n

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    def column_norms(self) -> Array:
        if is_complex(self.dtype):
            return jnp.full(self.n, norm(self.weights))
        # (cos θ + sin θ)² = 1 + sin 2θ
        doubled = jnp.zeros(self.n, self.dtype).at[2 * self.rows % self.n].add(self.weights**2)
        return safe_sqrt(doubled.sum() - fft(doubled).imag)

    def _matvec(self, x: Array) -> Array:
        return scale(self._transform(x)[:, self.rows], self.weights, -1)

    def _rmatvec(self, y: Array) -> Array:
        # Both matrices are symmetric, so the adjoint is the transform between conjugates.
        spectrum = jnp.zeros((len(y), self.n), y.dtype)
        spectrum = spectrum.at[:, self.rows].add(scale(y.conj(), self.weights, -1))
        return self._transform(spectrum).conj()

    def _transform(self, x: Array) -> Array:
        return fft(x) if is_complex(self.dtype) else hartley(x)

    def _atoms(self, indices: Array) -> Array:
        steps = product_modulo(indices[:, None], self.rows[None], self.n)
        angles = steps.astype(real_dtype(self.dtype)) * (2 * np.pi / self.n)
        cos, sin = jnp.cos(angles), jnp.sin(angles)
        waves = lax.complex(cos, -sin) if is_complex(self.dtype) else cos + sin
        return scale(waves, self.weights, -1)

    @property
    def _has_cheap_atoms(self) -> bool:
        return True

    @property
    def _rows_in_use(self) -> Array:
        return self.weights != 0


@jit
def _draw(key: PRNGKeyArray, size: Size, dtype: np.dtype) -> FourierRows:
    rows = draw_distinct(key, size.max_m, size.n)
    return FourierRows(rows, size.row_weights().astype(dtype), size.n)
