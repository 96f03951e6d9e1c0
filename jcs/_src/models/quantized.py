"""A linear model whose weights take a few bits each."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, UInt8

from jcs._src.checks import static_int
from jcs._src.columns import Named
from jcs._src.kernels.eager import quick_jit
from jcs._src.kernels.loops import map_rows, rows_per_block
from jcs._src.kernels.sparse_product import columns_per_block
from jcs._src.kernels.target import Budget
from jcs._src.linalg import norm, reciprocal
from jcs._src.models.inputs import as_queries, dense_if_cheap, require_one_model
from jcs._src.sparse import Matrix, MatrixLike, SparseMatrix, matrix_times

# For normal weights, the top level with the least squared error, in standard deviations.
TOP_LEVEL = {2: 1.22, 4: 2.47, 8: 3.92}


class QuantizedModel(Named):
    """A `LinearModel` in which a weight is a small integer times the scales of its row and column.

    Attributes:
        levels: The integers, offset so that none is negative, and packed into bytes row by row.
        feature_scales: One for each feature.
        target_scales: One for each target.
        intercept: As in the model that it came from.
        status: A `Status` code.
        bits: The size of each integer.
    """

    levels: UInt8[Array, "p bytes"]
    feature_scales: Float[Array, " p"]
    target_scales: Float[Array, "*q"]
    intercept: Float[Array, "*q"]
    status: Int32[Array, ""]
    bits: int = eqx.field(static=True)

    @classmethod
    def of(cls, weights: Array, intercept: Array, status: Array, bits: Any) -> "QuantizedModel":
        require_one_model(status)
        if (bits := static_int(bits, "bits")) not in TOP_LEVEL:
            raise ValueError(f"bits must be 2, 4 or 8, but is {bits}.")
        return cls(*_quantize(weights, bits), intercept, status, bits)

    def predict(self, X: MatrixLike) -> Float[Array, "rows *q"]:
        """The prediction for each row of X, which may be sparse. It unpacks a block at a time."""
        require_one_model(self.status)
        X = as_queries(dense_if_cheap(X), len(self.levels), self.intercept.dtype, self.columns)
        return _predict(self, X)


def _shifts(bits: int) -> np.ndarray:
    return np.arange(0, 8, bits, dtype=np.uint8)[None, None]


@quick_jit
def _quantize(weights: Array, bits: int) -> tuple[Array, Array, Array]:
    W, top = lax.stop_gradient(weights).reshape(len(weights), -1), 2 ** (bits - 1) - 1
    target_scales = norm(W, axis=0)

    def rounded(W: Array, steps: Array) -> Array:
        return jnp.clip(jnp.round(W * reciprocal(steps)), -top, top)

    def pack(W: Array) -> tuple[Array, Array]:
        W = W * reciprocal(target_scales)[None]
        # Clipping a few weights buys finer steps for the rest, unless those few are what matters.
        wide = jnp.abs(W).max(1, keepdims=True) / top
        fine = TOP_LEVEL[bits] * jnp.sqrt((W * W).mean(1, keepdims=True)) / top
        errors = [((rounded(W, s) * s - W) ** 2).sum(1, keepdims=True) for s in (wide, fine)]
        steps = jnp.where(errors[1] < errors[0], fine, wide)
        levels = (rounded(W, steps) + top).astype(jnp.uint8)
        levels = jnp.pad(levels, [(0, 0), (0, -W.shape[1] % (8 // bits))])
        parts = levels.reshape(len(W), -1, 8 // bits) << _shifts(bits)
        return parts.sum(2, dtype=jnp.uint8), steps[:, 0]

    levels, feature_scales = map_rows(pack, W, rows_per_block(W.shape[1], Budget.CHUNK))
    return levels, feature_scales, target_scales.reshape(weights.shape[1:])


@quick_jit
def _predict(model: QuantizedModel, X: Matrix) -> Array:
    levels, scales, bits = model.levels, model.feature_scales, model.bits
    if isinstance(X, SparseMatrix) and 0 < len(X.cols) < len(levels):  # a few features will do
        levels, scales, entries = levels[X.cols], scales[X.cols], len(X.cols)
        places = jnp.arange(entries, dtype=jnp.int32)
        X = SparseMatrix(X.rows, places, X.values, (X.shape[0], entries))

    def product(index: Int32[Array, " size"]) -> Float[Array, "size each rows"]:
        block = lax.dynamic_slice_in_dim(levels, index[0], len(index), axis=1)
        integers = (block[:, :, None] >> _shifts(bits)) & np.uint8(2**bits - 1)
        centred = lax.collapse(integers, 1).astype(X.dtype) - (2 ** (bits - 1) - 1)
        W = centred * scales[:, None].astype(X.dtype)
        result = matrix_times(X, W)
        return result.T.reshape(len(index), 8 // bits, X.shape[0])

    size = columns_per_block(len(levels), packed=8 // bits)
    products = map_rows(product, jnp.arange(levels.shape[1], dtype=jnp.int32), size)
    sizes, shifts = (
        x.reshape(1, -1).astype(X.dtype) for x in (model.target_scales, model.intercept)
    )
    result = lax.collapse(products, 0, 2)[: sizes.size].T * sizes + shifts
    return result.reshape(X.shape[0], *model.intercept.shape)
