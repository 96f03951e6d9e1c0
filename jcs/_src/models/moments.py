"""Roughly where each column of the data lies, and how widely it varies."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jcs._src.linalg import norm, reciprocal
from jcs._src.sharding import Axes
from jcs._src.solvers.centred import origin_of_sparse, shifted_sparse
from jcs._src.sparse import Matrix, SparseMatrix

SAMPLE_ROWS = 512


def moments(X: Matrix, weights: Array | None, axes: Axes = ()) -> Float[Array, "2 cols"]:
    """The mean and the standard deviation. Of a dense X, a fixed sample of rows stands for all."""
    X, weights = lax.stop_gradient((X, weights))
    rows = X.shape[0]
    if rows > SAMPLE_ROWS and not isinstance(X, SparseMatrix):
        sample = np.sort(np.random.default_rng(0).choice(rows, SAMPLE_ROWS, replace=False))
        X, weights = X[sample], None if weights is None else weights[sample]
    weights = jnp.ones(X.shape[0], X.dtype) if weights is None else weights
    shares = weights * reciprocal(lax.psum(weights.sum(), axes))
    if isinstance(X, SparseMatrix):
        origin = origin_of_sparse(X, axes)
        X = shifted_sparse(X, origin).T
        squares = SparseMatrix(X.rows, X.cols, X.values**2, X.shape)
        mean, square = lax.psum((X @ shares, squares @ shares), axes)
        return jnp.stack([origin + mean, jnp.sqrt(jnp.maximum(square - mean**2, 0))])
    mean = lax.psum((shares[:, None] * X).sum(0), axes)
    spread = norm(jnp.sqrt(shares)[:, None] * (X - mean[None]), axis=0)
    return jnp.stack([mean, jnp.sqrt(lax.psum(spread**2, axes)) if axes else spread])
