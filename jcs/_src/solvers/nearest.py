"""Exact nearest neighbours, at the speed of one matrix product."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.checks import common_dtype, require_real, static_int
from jcs._src.columns import aligned, column_names
from jcs._src.kernels.loops import map_rows, rows_per_block
from jcs._src.kernels.nearest import nearest_indices
from jcs._src.kernels.programs import jit
from jcs._src.kernels.target import DENSE_ENTRIES, Budget
from jcs._src.linalg import norm, power_of_two_scale
from jcs._src.sharding import on_shards
from jcs._src.sparse import MatrixLike, SparseMatrix, as_matrix


class Neighbors(NamedTuple):
    """The points nearest to each query, nearest first.

    Attributes:
        indices: Their rows.
        distances: Their Euclidean distances, not squared.
    """

    indices: Int32[Array, "queries k"]
    distances: Float[Array, "queries k"]


def nearest(points: MatrixLike, queries: MatrixLike, k: int) -> Neighbors:
    """The k rows of `points` nearest to each row of `queries`, exactly and in bounded memory.

    The answer is that of computing every ‖x − q‖ directly, also in float32 far from the origin.
    Distances are differentiable, and queries that are sharded by rows stay so.

    Args:
        points: One point a row. A small sparse matrix is made dense.
        queries: One query a row.
        k: How many neighbours, at most the number of points.

    Returns:
        `(indices, distances)`, each with a row for each query: nearest first, with ties to the
        lowest index. Distances are Euclidean, not squared. NaN or infinity in a query, or in
        any point, gives the index `len(points)` and the distance NaN.

    Examples:
        >>> indices, distances = jcs.nearest([[0.0, 0.0], [3.0, 4.0], [9.0, 9.0]], [[3.0, 5.0]], 1)
        >>> indices.tolist(), distances.tolist()
        ([[1]], [[1.0]])
    """
    queries = aligned(queries, column_names(points), "queries")
    points, queries = _as_dense(points, "points"), _as_dense(queries, "queries")
    k = static_int(k, "k")
    if points.shape[1] != queries.shape[1] or not points.shape[1]:
        raise ValueError(
            f"points has shape {points.shape} and queries has shape {queries.shape}. "
            "Pass one vector a row, all of one length."
        )
    if k > len(points):
        raise ValueError(f"k is {k}, but there are only {len(points)} points. Lower k.")
    dtype = common_dtype(points.dtype, queries.dtype)
    return _nearest(points.astype(dtype), queries.astype(dtype), k)


def _as_dense(value: Any, name: str) -> Array:
    matrix = as_matrix(value, name)
    require_real(matrix.dtype, name, "nearest")
    if not isinstance(matrix, SparseMatrix):
        return matrix
    if math.prod(matrix.shape) > DENSE_ENTRIES:
        raise ValueError(
            f"{name} is sparse with shape {matrix.shape}, which is too large to make dense. "
            f"Compress the features first, as in {name} @ jcs.sparse_sign(key, m, p).T."
        )
    return matrix.to_dense()


@jit
def _nearest(points: Array, queries: Array, k: int) -> Neighbors:
    def local(queries: Array, points: Array, _: Any) -> Neighbors:
        return neighbors_of(points, queries, k)

    return on_shards(local, queries, points, summary=False)


def neighbors_of(points: Array, queries: Array, k: int) -> Neighbors:
    """`nearest` for checked arrays on one device."""
    count, width = points.shape
    if not len(queries):
        return Neighbors(jnp.zeros((0, k), jnp.int32), jnp.zeros((0, k), points.dtype))
    fixed = lax.stop_gradient(points)
    scale = 1 / power_of_two_scale(jnp.abs(fixed).max())  # keeps the squares in range
    indices = nearest_indices(fixed, lax.stop_gradient(queries), scale, k)

    def measure(rows: tuple[Array, Array]) -> Array:
        return norm(points.at[rows[0]].get(mode="clip") - rows[1][:, None])

    distances = map_rows(measure, (indices, queries), rows_per_block(k * width, Budget.TILE))
    is_sound = (jnp.isfinite((fixed * scale).sum()) & jnp.isfinite(queries).all(1))[:, None]
    return Neighbors(jnp.where(is_sound, indices, count), jnp.where(is_sound, distances, jnp.nan))
