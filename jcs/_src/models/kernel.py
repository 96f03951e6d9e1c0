"""The Gaussian kernel, and products with its matrix in bounded memory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from jcs._src.checks import as_inexact, common_dtype, nonnegative, require_scalar
from jcs._src.columns import column_names
from jcs._src.kernels.runtime.loops import rows_per_block
from jcs._src.linalg import matmul, power_of_two_scale
from jcs._src.models.distances import Points, squared_distances
from jcs._src.models.inputs import as_features, as_queries, near_origin
from jcs._src.sharding import jit_on_any_mesh
from jcs._src.sparse import Matrix, MatrixLike, SparseMatrix, map_dense_rows

MAX_KERNEL_ROWS = 2**15  # a kernel matrix of 4 GB in float32
FAR = 2.0**16  # a squared distance at which the kernel is zero, and its derivative still finite


class GaussianKernel(eqx.Module):
    """exp(−‖x − z‖² / (2·length²)). Calling it on two matrices gives the kernel of their rows."""

    length: Float[Array, ""]

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.length) & (self.length > 0)

    def __call__(self, X: MatrixLike, Z: MatrixLike) -> Float[Array, "rows points"]:
        names, (Z, origin) = column_names(Z), near_origin(Z, False, self)
        Z = as_features(Z, "the kernel")
        return _matrix(self, as_queries(X, Z.shape[1], Z.dtype, names, origin), Z)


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


def require_kernel(kernel: Any, dtype: DTypeLike | None = None) -> GaussianKernel:
    if not isinstance(kernel, GaussianKernel):
        raise TypeError(f"kernel must be made by jcs.gaussian_kernel(length), but is {kernel!r}.")
    require_scalar(kernel.length, "length")
    return kernel if dtype is None else GaussianKernel(kernel.length.astype(dtype))


def as_kernel(kernel: Any, X: Matrix) -> GaussianKernel:
    """The `kernel` option in the dtype of X, if the kernel matrix of X is within the limit."""
    kernel, rows = require_kernel(kernel, X.dtype), X.shape[0]
    if rows > MAX_KERNEL_ROWS:
        raise ValueError(
            f"X has {rows} rows, whose kernel matrix would take "
            f"{rows**2 * X.dtype.itemsize / 2**30:.1f} GB; the limit is {MAX_KERNEL_ROWS} rows. "
            "Fit a linear model on the features of jcs.nystrom, with a few thousand landmarks."
        )
    return kernel


def kernel_matrix(kernel: GaussianKernel, X: Matrix) -> Float[Array, "rows rows"]:
    """The kernel between all rows of X."""
    return jnp.where(jnp.eye(X.shape[0], dtype=bool), 1, _matrix(kernel, X, X))


def kernel_times(
    kernel: GaussianKernel, X: Matrix, points: Matrix, coefficients: Float[Array, "points ..."]
) -> Float[Array, "rows ..."]:
    """`kernel(X, points) @ coefficients`, without holding the whole kernel matrix."""
    return _map_kernel_rows(lambda K: matmul(K, coefficients), kernel, X, points)


@jit_on_any_mesh
def _matrix(kernel: GaussianKernel, X: Matrix, points: Matrix) -> Array:
    return _map_kernel_rows(lambda K: K, kernel, X, points)


def _map_kernel_rows(
    fn: Callable[[Array], Array], kernel: GaussianKernel, X: Matrix, points: Matrix
) -> Array:
    dtype = common_dtype(X.dtype, points.dtype)
    length = jnp.where(kernel.is_valid, kernel.length, jnp.nan).astype(dtype)
    # A power of two rounds nothing, so the differences stay those of the data.
    unit = power_of_two_scale(length)
    Z, length = Points.of(_in_units(points.astype(dtype), unit)), length / unit

    def rows(x: Array) -> Array:
        x = x.astype(dtype)
        squares = jnp.clip(squared_distances(x / unit, Z, length), 0, FAR)
        is_finite = jnp.isfinite(x).all(1, keepdims=True)
        return fn(jnp.where(is_finite, jnp.exp(-squares / (2 * length**2)), jnp.nan))

    return map_dense_rows(rows, X, rows_per_block(max(points.shape)))


def _in_units(Z: Matrix, unit: Array) -> Matrix:
    if isinstance(Z, SparseMatrix):
        return SparseMatrix(Z.rows, Z.cols, Z.values / unit, Z.shape)
    return Z / unit
