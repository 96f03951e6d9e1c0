"""The Gram matrix of the columns of a matrix."""

from typing import Any

from jaxtyping import Array, Float

from jcs._src.kernels.gram import xla
from jcs._src.kernels.runtime.op import Op

MAX_CPU_ORDER = 1024  # the kernel sums on one thread for each p rows


def gram_matrix(X: Float[Array, "n p"]) -> Float[Array, "p p"]:
    """XᵀX."""
    return gram_op(X)


def _is_tall(X: Any, **_: Any) -> bool:
    return X.shape[1] <= min(X.shape[0] // 4, MAX_CPU_ORDER)


gram_op = Op("gram", xla.gram)
gram_op.implement("cpu", supports=_is_tall)
