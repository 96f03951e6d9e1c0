"""A weighted and centred design matrix for the decoders, which stays sparse if the data is."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jcs._src.linalg import matmul
from jcs._src.operators.base import Operator
from jcs._src.operators.stored import to_operator
from jcs._src.sparse import SparseMatrix, as_sparse


class CentredSparse(Operator):
    """matrix − roots·meanᵀ."""

    matrix: SparseMatrix
    roots: Float[Array, "m 1"]
    mean: Float[Array, "1 n"]
    norms: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def matmat(self, X: Array) -> Array:
        return self.matrix @ X - self.roots * matmul(self.mean, X)

    def rmatmat(self, Y: Array) -> Array:
        return self.matrix.T @ Y - self.mean.T * matmul(self.roots.T, Y)

    def column_norms(self) -> Array:
        return self.norms


def mean_row(X: Any, weights: np.ndarray) -> np.ndarray:
    """Exact for a constant column, whose rounding error a decoder would take for a feature."""
    mean, row = weights @ X / weights.sum(), (weights.argmax() == np.arange(len(weights))) @ X
    return np.where(np.isclose(mean, row, rtol=1e-12, atol=0), row, mean)


def centred(X: Any, mean: np.ndarray, weights: np.ndarray) -> Operator:
    """diag(√weights)·(X − mean), where `mean` is the `mean_row` or zero."""
    dtype, roots = X.dtype, np.sqrt(weights)[:, None]
    if not scipy.sparse.issparse(X):
        return to_operator((roots * (X - mean)).astype(dtype), "X")
    X, total = scipy.sparse.csr_array(X).astype(float), weights.sum()
    # A mean beyond the spread would cancel in each product, but its column is mostly filled anyway.
    is_far = 2 * total * mean**2 > weights @ X.power(2)
    X = X - scipy.sparse.csr_array(np.ones_like(roots)) @ scipy.sparse.csr_array([mean * is_far])
    rest = np.where(is_far, 0, mean)
    norms = np.sqrt(weights @ X.power(2) - total * rest**2)
    vectors = (jnp.asarray(x.astype(dtype)) for x in (roots, rest[None], norms))
    return CentredSparse(as_sparse(X.multiply(roots).astype(dtype)), *vectors)
