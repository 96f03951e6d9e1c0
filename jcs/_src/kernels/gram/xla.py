"""The Gram matrix in plain XLA."""

from jaxtyping import Array

from jcs._src.kernels.runtime.target import Target
from jcs._src.linalg import matmul


def gram(X: Array, *, target: Target) -> Array:
    return matmul(X.T, X.conj())
