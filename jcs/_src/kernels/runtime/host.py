"""Products with a matrix that only the host can apply. Nothing else in jcs calls back to it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jcs._src.kernels.runtime.op import Deferred


@dataclasses.dataclass(frozen=True)
class HostMatrix:
    """An m×n matrix, given by its product and its adjoint's with one vector.

    SciPy's `matmat` would pass columns of shape (n, 1), which many a `matvec` silently misreads.
    """

    matvec: Callable[[np.ndarray], Any]
    rmatvec: Callable[[np.ndarray], Any]
    shape: tuple[int, int]

    @property
    def H(self) -> "HostMatrix":
        return HostMatrix(self.rmatvec, self.matvec, (self.shape[1], self.shape[0]))

    def __call__(self, _: None, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return host_op(x[None], matrix=self)[0]


def _on_host(rows: Array, *, matrix: HostMatrix, **_: Any) -> Array:
    """Numbers cross as 32-bit words, since the callback's thread is outside `jax.enable_x64()`."""
    shape, dtype = (len(rows), matrix.shape[0]), rows.dtype

    def product(words: Array) -> np.ndarray:
        image = np.reshape([*map(matrix.matvec, np.array(words).view(dtype))], shape)
        return image.astype(dtype, casting="same_kind").view(np.uint32)

    result = jax.ShapeDtypeStruct((shape[0], shape[1] * dtype.itemsize // 4), np.uint32)
    return jax.pure_callback(product, result, rows.view(np.uint32)).view(dtype)


host_op = Deferred("host", _on_host, shared=0)
host_op.def_partials(lambda tangent, _, matrix: host_op(tangent, matrix=matrix))
host_op.def_transpose(0, lambda y, _, matrix: host_op(y.conj(), matrix=matrix.H).conj())
