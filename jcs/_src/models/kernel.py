"""The Gaussian kernel, and products with its matrix in bounded memory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jcs._src.checks import as_inexact, common_dtype, nonnegative, require_scalar
from jcs._src.kernels.loops import rows_per_block
from jcs._src.kernels.target import DENSE_ENTRIES
from jcs._src.linalg import matmul
from jcs._src.models.inputs import as_features, as_queries
from jcs._src.sparse import Matrix, SparseMatrix, map_dense_rows

MAX_KERNEL_ROWS = 2**15  # a kernel matrix of 4 GB in float32


class GaussianKernel(eqx.Module):
    """exp(−‖x − z‖² / (2·length²)). Calling it on two matrices gives the kernel of their rows."""

    length: Float[Array, ""]

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.length) & (self.length > 0)

    def __call__(self, X: Any, Z: Any) -> Float[Array, "rows points"]:
        Z = as_features(Z, "the kernel")
        return _matrix(self, as_queries(X, Z.shape[1], Z.dtype), Z)


def gaussian_kernel(length: ArrayLike) -> GaussianKernel:
    """The kernel exp(−‖x − z‖² / (2·length²)), for the `kernel` option of a learner.

    `length` may be traced. scikit-learn's `gamma` is 1 / (2·length²). A kernel model is fitted
    on the whole kernel matrix, so it takes at most 32,768 training rows.

    Examples:
        >>> K = jcs.gaussian_kernel(5.0)([[0.0, 0.0]], [[0.0, 0.0], [3.0, 4.0]])
        >>> [round(value, 3) for value in K[0].tolist()]
        [1.0, 0.607]
    """
    require_scalar(length, "length")
    dtype = as_inexact(length, "length").dtype
    return GaussianKernel(nonnegative(length, "length", dtype, strict=True)[0])


def as_kernel(kernel: Any, X: Matrix) -> GaussianKernel:
    """The `kernel` option in the dtype of X, if the kernel matrix of X is within the limit."""
    if not isinstance(kernel, GaussianKernel):
        raise TypeError(f"kernel must be None or jcs.gaussian_kernel(length), but is {kernel!r}.")
    require_scalar(kernel.length, "length")
    rows = X.shape[0]
    if rows > MAX_KERNEL_ROWS:
        raise ValueError(
            f"X has {rows} rows, whose kernel matrix would take "
            f"{rows**2 * X.dtype.itemsize / 2**30:.1f} GB; the limit is {MAX_KERNEL_ROWS} rows. "
            "Fit on a subset of the rows, or fit a linear model on the features "
            "kernel(X, landmarks), where the landmarks are a few thousand rows of X."
        )
    return GaussianKernel(kernel.length.astype(X.dtype))


def kernel_matrix(kernel: GaussianKernel, X: Matrix) -> Float[Array, "rows rows"]:
    """The kernel between all rows of X."""
    return jnp.fill_diagonal(_matrix(kernel, X, X), 1, inplace=False)


def kernel_times(
    kernel: GaussianKernel, X: Matrix, points: Matrix, coefficients: Float[Array, "points ..."]
) -> Float[Array, "rows ..."]:
    """`kernel(X, points) @ coefficients`, without holding the whole kernel matrix."""
    return _map_kernel_rows(lambda K: matmul(K, coefficients), kernel, X, points)


@eqx.filter_jit
def _matrix(kernel: GaussianKernel, X: Matrix, points: Matrix) -> Array:
    return _map_kernel_rows(lambda K: K, kernel, X, points)


def _map_kernel_rows(
    fn: Callable[[Array], Array], kernel: GaussianKernel, X: Matrix, points: Matrix
) -> Array:
    dtype = common_dtype(X.dtype, points.dtype)
    length = jnp.where(kernel.is_valid, kernel.length, jnp.nan).astype(dtype)
    # Far from the origin, ‖x‖² + ‖z‖² − 2x·z cancels to noise, so the origin moves to the data.
    origin, Z, norms = _centred(points.astype(dtype), length)

    def rows(x: Array) -> Array:
        x = (x.astype(dtype) - origin[None]) / length
        products = (Z @ x.T).T if isinstance(Z, SparseMatrix) else matmul(x, Z.T)
        exponent = products - ((x * x).sum(1)[:, None] + norms[None]) / 2
        return fn(jnp.exp(jnp.minimum(exponent, 0)))

    return map_dense_rows(rows, X, rows_per_block(max(points.shape)))


def _centred(Z: Matrix, length: Array) -> tuple[Array, Matrix, Array]:
    """An origin among the points, the points from there in units of `length`, and their norms²."""
    count, features = Z.shape
    if isinstance(Z, SparseMatrix) and count * features <= DENSE_ENTRIES:
        Z = Z.to_dense()
    if not isinstance(Z, SparseMatrix):
        origin = lax.stop_gradient(Z.mean(0))
        Z = (Z - origin[None]) / length
        return origin, Z, (Z * Z).sum(1)
    # Only a column without zeros can lie far from the origin, and moving it keeps Z sparse.
    stored, zeros = Z.values != 0, jnp.zeros(features, Z.dtype)
    is_full = zeros.at[Z.cols].add(stored.astype(Z.dtype)) == count
    origin = lax.stop_gradient(jnp.where(is_full, zeros.at[Z.cols].add(Z.values) / count, 0))
    values = (Z.values - jnp.where(stored, origin[Z.cols], 0)) / length
    norms = jnp.zeros(count, Z.dtype).at[Z.rows].add(values * values)
    return origin, SparseMatrix(Z.rows, Z.cols, values, Z.shape), norms
