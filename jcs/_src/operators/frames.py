"""Delsarte-Goethals frames: unions of orthonormal bases, each a Hadamard matrix with phases."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int

from jcs._src.checks import is_complex, real_dtype, side_length
from jcs._src.kernels.hadamard.xla import hadamard_entries
from jcs._src.kernels.runtime.loops import map_rows, rows_per_block
from jcs._src.linalg import scale
from jcs._src.operators.base import Operator, RowwiseOperator
from jcs._src.operators.fourier import complex_by_default
from jcs._src.transforms.fwht import fwht
from jcs._src.transforms.galois import BinaryField, binary_field


def delsarte_goethals(m: int, n: int, *, dtype: DTypeLike | None = None) -> Operator:
    """The first n columns of the Delsarte-Goethals frame with m = 2ᵒ rows, for an odd o.

    Column (P, b) has the entries i^(wt(diag P) + 2wt(b) + tᵀPt + 2b·t)/√m, for bit vectors t and
    b and binary symmetric matrices P whose differences have high rank (Calderbank and Jafarpour
    2012). If n ≤ m^(r+2), the coherence is at most 2ʳ/√m; if m divides n, AAᴴ = (n/m)I. The
    matrix is never stored, and a product costs n log m.

    Args:
        m: The number of rows: 2, 8, 32, 128, … for a complex dtype, and twice that for a real one.
        n: The number of columns, at most 2^(o(o+3)/2).
        dtype: Complex by default. A real one gives the stack [Re A; Im A], with m rows in all.

    Examples:
        >>> (jcs.delsarte_goethals(8, 64).columns(8)[:2] * 8**0.5).round().tolist()
        [1j, (-1+0j)]
    """
    m, n, dtype = side_length(m, "m"), side_length(n, "n"), complex_by_default(dtype)
    parts = 1 if is_complex(dtype) else 2
    degrees = {parts << o: o for o in range(1, 31, 2)}
    if m not in degrees:
        nearest = [v for v in degrees if v < m][-1:] + [v for v in degrees if v > m][:1]
        raise ValueError(
            f"delsarte_goethals with dtype {dtype.name} needs m to be an "
            f"{'odd' if parts == 1 else 'even'} power of two, but m={m}. "
            f"Pass m={' or '.join(map(str, nearest))}."
        )
    o = degrees[m]
    if n > _most_columns(o):
        enough = [f", or m={v}" for v, larger in degrees.items() if n <= _most_columns(larger)]
        raise ValueError(
            f"delsarte_goethals has at most {_most_columns(o)} columns for m={m}, but n={n}. "
            f"Pass n={_most_columns(o)}{''.join(enough[:1])}."
        )
    exponents = _exponents(_forms(binary_field(o), blocks=-(-n >> o)))
    powers_of_i = [[1, 1j, -1, 0 - 1j]] if parts == 1 else [[1, 0, -1, 0], [0, 1, 0, -1]]
    return DelsarteGoethals(jnp.asarray(np.array(powers_of_i, dtype)[:, exponents]), n)


class DelsarteGoethals(RowwiseOperator):
    """Block P is diag(phases[:, P]) · H · diag((−1)^wt(b)), for the orthonormal Hadamard H.

    The first axis of `phases` holds one complex part, or the real and the imaginary one.
    """

    phases: Inexact[Array, "parts blocks order"]
    n: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.phases.shape[-3] * self.phases.shape[-1], self.n

    @property
    def dtype(self) -> np.dtype:
        return self.phases.dtype

    def column_norms(self) -> Array:
        return jnp.ones(self.n, real_dtype(self.dtype))

    def _matvec(self, x: Array) -> Array:
        _, blocks, order = self.phases.shape

        def measure(x: Array) -> Array:
            x = jnp.pad(x, [(0, 0), (0, blocks * order - self.n)]).reshape(len(x), 1, blocks, order)
            spectra = fwht(scale(x, self._signs(jnp.arange(order, dtype=jnp.int32)), -1))
            return scale(spectra, self.phases[None]).sum(2).reshape(len(x), self.shape[0])

        return map_rows(measure, x, rows_per_block(self.phases.size))

    def _rmatvec(self, y: Array) -> Array:
        parts, blocks, order = self.phases.shape
        spectra = scale(y.reshape(len(y), parts, 1, order), self.phases.conj()[None]).sum(1)
        x = scale(fwht(spectra), self._signs(jnp.arange(order, dtype=jnp.int32)), -1)
        return x.reshape(len(y), blocks * order)[:, : self.n]

    def _atoms(self, indices: Array) -> Array:
        order = self.phases.shape[-1]
        block, b = jnp.divmod(indices, order)
        # wt(b) + b·t has the parity of the bits of b that t lacks.
        signs = self._signs(b[:, None] & ~jnp.arange(order, dtype=b.dtype)[None])
        atoms = scale(self.phases[:, block].swapaxes(0, 1), signs[:, None] * order**-0.5)
        return atoms.reshape(len(indices), self.shape[0])

    def _signs(self, bits: Array) -> Array:
        return hadamard_entries(bits, bits).astype(real_dtype(self.dtype))

    @property
    def _has_cheap_atoms(self) -> bool:
        return True


def _most_columns(o: int) -> int:
    return min(2 ** (o * (o + 3) // 2), 2**31 - 1)


def _forms(field: BinaryField, blocks: int) -> Int[np.ndarray, "blocks o"]:
    """The matrix P of each block, with each row as a bit mask. P is linear in the block's bits."""
    o, times = field.degree, field.multiply

    def entry(s: int, c: int, x: int, y: int) -> int:
        pairing = times(x, field.power(y, 2**s))
        return field.trace(times(c, pairing ^ times(field.power(x, 2**s), y) if s else pairing))

    forms = np.zeros((1, o), np.int32)
    for bit in range((blocks - 1).bit_length()):
        s, c = bit // o, 1 << bit % o
        rows = [sum(entry(s, c, 1 << i, 1 << j) << j for j in range(o)) for i in range(o)]
        forms = np.concatenate([forms, forms ^ np.array(rows, np.int32)])
    return forms[:blocks]


def _exponents(forms: Int[np.ndarray, "blocks o"]) -> Int[np.ndarray, "blocks order"]:
    """wt(diag P) + tᵀPt mod 4 for every t, by adding one bit of t at a time."""
    diagonal = (forms >> np.arange(forms.shape[1]) & 1).astype(np.uint8)
    exponents = diagonal.sum(1, keepdims=True, dtype=np.uint8)
    for i in range(forms.shape[1]):
        cross = np.bitwise_count(forms[:, [i]] & np.arange(2**i, dtype=np.int32))
        exponents = np.hstack([exponents, exponents + diagonal[:, [i]] + 2 * cross])
    return exponents % 4
