"""The operators of other libraries, which are known by their methods and never imported."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jcs._src.checks import common_dtype
from jcs._src.kernels.runtime.host import HostMatrix
from jcs._src.operators.base import Operator
from jcs._src.operators.functions import Functions


def from_foreign(value: Any, name: str) -> Operator | None:
    """`value` as an `Operator`, if it is an operator of SciPy, PyLops or lineax."""
    if isinstance(ours := getattr(value, "jcs_operator", None), Operator):
        return ours
    if hasattr(type(value), "rmatmat"):
        return _on_host(value, name)
    return _of_lineax(value, name) if hasattr(type(value), "in_structure") else None


def _on_host(A: Any, name: str) -> Operator:
    if not getattr(A, "clinear", True):
        raise TypeError(
            f"{name} is linear over the real numbers only. Make it complex-linear, or stack the "
            "real and imaginary parts of its result."
        )
    shape, dtype = (int(A.shape[0]), int(A.shape[1])), common_dtype(A.dtype or float)
    try:
        image = A.matvec(A.rmatvec(np.zeros(shape[0], dtype)))
    except NotImplementedError as error:
        raise TypeError(f"{name} has no adjoint. Give it an rmatvec.") from error
    if np.iscomplexobj(image):
        dtype = common_dtype(dtype, np.complex64)
    matrix = HostMatrix(A.matvec, A.rmatvec, shape)
    return Functions(matrix, matrix.H, (None, None), shape, dtype)


def _of_lineax(A: Any, name: str) -> Operator:
    image, vector = A.out_structure(), A.in_structure()
    if not all(isinstance(side, jax.ShapeDtypeStruct) for side in (image, vector)):
        raise TypeError(f"{name} works on pytrees, but must take one array to one array.")
    shape = math.prod(image.shape), math.prod(vector.shape)
    return Functions(_times, _adjoint_times, (A, A.T), shape, common_dtype(vector.dtype))


def _times(A: Any, x: Array) -> Array:
    return A.mv(x.reshape(A.in_structure().shape)).ravel()


def _adjoint_times(transposed: Any, y: Array) -> Array:
    return _times(transposed, y.conj()).conj()
