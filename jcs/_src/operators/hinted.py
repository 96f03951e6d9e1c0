"""An operator that carries what is known of x to the decoder, through any function between."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jcs._src.operators.base import Operator


class Hinted(Operator):
    """`plain`, with the `prior` and the `rtol` that `amp` takes unless it is given others."""

    plain: Operator
    prior: Float[Array, " n"] | None
    rtol: float = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    @property
    def dtype(self) -> np.dtype:
        return self.plain.dtype

    def matmat(self, X: Array) -> Array:
        return self.plain.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.plain.rmatmat(Y)

    def column_norms(self) -> Array:
        return self.plain.column_norms()

    @property
    def _rows_in_use(self) -> Array | None:
        return self.plain._rows_in_use
