"""The Gram matrix of the columns of a matrix."""

from typing import Any

from jaxtyping import Array, Inexact

from jcs._src.checks import is_complex
from jcs._src.kernels import build
from jcs._src.kernels.gram import xla
from jcs._src.kernels.runtime.op import Op

MAX_NARROW = 256  # the kernel for narrow matrices gives each thread sums of its own


def gram_matrix(X: Inexact[Array, "n p"]) -> Inexact[Array, "p p"]:
    """XᵀX, with the second factor conjugated."""
    return gram_op(X)


def _on_cpu(X: Array, *, results: Any, **_: Any) -> Array:
    is_narrow = X.shape[1] <= min(X.shape[0] // 4, MAX_NARROW)
    return build.call("cpu", "gram" if is_narrow else "wide_gram", results, X)


gram_op = Op("gram", xla.gram)
gram_op.implement("cpu", _on_cpu, supports=lambda X, **_: not is_complex(X.dtype))
