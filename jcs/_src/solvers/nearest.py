"""Exact nearest neighbours, at the speed of one matrix product.

The product gives ‖x‖² + ‖q‖² − 2x·q, which rounding can ruin, so it serves only as a lower bound
on the distance to each small group of points. Groups are then opened, nearest bound first, and
measured by direct differences, until no closed group could hold a neighbour.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import batching
from jaxtyping import Array, Bool, Float, Int32

from jcs._src.batching import map_rows, rows_per_block
from jcs._src.checks import common_dtype, require_real, static_int
from jcs._src.linalg import matmul, norm, unit
from jcs._src.native.primitive import define
from jcs._src.operators.base import DENSE_ENTRIES
from jcs._src.sharding import on_shards
from jcs._src.sparse import SparseMatrix, as_matrix

QUERY_BLOCK = 256
TILE_ENTRIES = 2**19  # products are reduced to bounds while they are still in cache


class Neighbors(NamedTuple):
    indices: Int32[Array, "queries k"]
    distances: Float[Array, "queries k"]


def nearest(points: Any, queries: Any, k: int) -> Neighbors:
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


@eqx.filter_jit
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
    scale = 1 / unit(jnp.abs(fixed).max())  # a power of two that keeps squares in range
    origin = (fixed[:: 1 + count // 1024] * scale).mean(0)  # any central point will do
    # Rounding errs by a share of ‖x‖² + ‖q‖²; in long sums its errors add as a random walk.
    trust = 1 - (min(width, 8 * math.sqrt(width)) + 8) * float(jnp.finfo(points.dtype).eps)
    indices = _search_p.bind(fixed, lax.stop_gradient(queries), scale, origin, k=k, trust=trust)

    def measure(rows: tuple[Array, Array]) -> Array:
        return norm(points.at[rows[0]].get(mode="clip") - rows[1][:, None])

    distances = map_rows(measure, (indices, queries), rows_per_block(k * width, TILE_ENTRIES))
    is_sound = (jnp.isfinite((fixed * scale).sum()) & jnp.isfinite(queries).all(1))[:, None]
    return Neighbors(jnp.where(is_sound, indices, count), jnp.where(is_sound, distances, jnp.nan))


def _search(
    points: Array, queries: Array, scale: Array, origin: Array, *, k: int, trust: float, **_: Any
) -> Int32[Array, "queries k"]:
    """The indices alone. The native kernel finds the same, with groups of one point."""
    count, width = points.shape
    # This balances ranking the groups against opening about k of them.
    members = 1 << max(0, round(math.log2(8 * count / (k * (width + 16))) / 2))
    norms = ((points * scale - origin[None]) ** 2).sum(1)
    index = _Index(points, scale, origin, norms, jnp.isfinite(norms).all(), members, trust)
    size = min(QUERY_BLOCK, rows_per_block(index.groups))
    return map_rows(lambda queries: index.search(queries, k), queries, size)


def _search_batch(operands: Any, dims: Any, **params: Any) -> tuple[Array, int]:
    points, queries, scale, origin = operands
    if dims[0] is not None:
        return jax.vmap(functools.partial(_search, **params), tuple(dims))(*operands), 0
    queries = jnp.moveaxis(queries, dims[1], 0)
    indices = _search_p.bind(points, lax.collapse(queries, 0, 2), scale, origin, **params)
    return indices.reshape(*queries.shape[:2], params["k"]), 0


_search_p = define("jcs_nearest", _search, "k", "trust")
_search_p.def_abstract_eval(
    lambda _, queries, *__, k, trust: queries.update(
        shape=(queries.shape[0], k), dtype=jnp.dtype(jnp.int32), weak_type=False
    )
)
batching.primitive_batchers[_search_p] = _search_batch


class _Index(NamedTuple):
    """The points in groups of `members` consecutive rows. The last group may be short."""

    points: Float[Array, "points width"]
    scale: Float[Array, ""]
    origin: Float[Array, " width"]
    norms: Float[Array, " points"]  # squared, once scaled and measured from the origin
    is_finite: Bool[Array, ""]
    members: int
    trust: float  # the share of ‖x‖² + ‖q‖² that rounding cannot have added

    @property
    def groups(self) -> int:
        return -(-len(self.points) // self.members)

    def search(self, queries: Array, k: int) -> Int32[Array, "queries k"]:
        queries = queries * self.scale
        opened = min(self.groups, k + 2)
        size = rows_per_block(opened * self.members * queries.shape[1], TILE_ENTRIES)
        rows = queries, self.lower_bounds(queries)
        return map_rows(lambda rows: self.open_groups(rows[0], rows[1], k, opened), rows, size)

    def lower_bounds(self, queries: Array) -> Float[Array, "queries groups"]:
        """For each group, a number below the squared distance to all of its members."""
        (count, width), members, trust = self.points.shape, self.members, self.trust
        centred = queries - self.origin[None]
        doubled = -2 * centred.T

        def tile(groups: Array) -> Array:
            points, norms = (
                lax.dynamic_slice_in_dim(x, groups[0] * members, len(groups) * members)
                for x in (self.points, self.norms)
            )
            products = matmul(points * self.scale - self.origin[None], doubled)
            shape = len(groups), members, -1
            return (products.reshape(shape) + trust * norms.reshape(shape)).min(1)

        size = rows_per_block(members * max(len(queries), width), TILE_ENTRIES)
        least = map_rows(tile, jnp.arange(count // members, dtype=jnp.int32), size)
        bounds = least.T + trust * (centred * centred).sum(1)[:, None]
        return jnp.pad(bounds, ((0, 0), (0, self.groups - len(least))))  # a short group gets 0

    def open_groups(self, queries: Array, bounds: Array, k: int, opened: int) -> Array:
        """The k nearest, opening `opened` groups at a time. One round is nearly always enough."""
        count, members = len(self.points), self.members
        rows = jnp.arange(len(queries), dtype=jnp.int32)[:, None]

        def round_(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            closeness, squares, indices = state
            values, groups = lax.top_k(closeness, opened)
            closeness = closeness.at[rows, groups].set(-jnp.inf)
            groups = jnp.sort(jnp.where(values > -jnp.inf, groups, self.groups), axis=1)
            new = groups[..., None] * members + jnp.arange(members, dtype=jnp.int32)[None, None]
            new = jnp.minimum(new.reshape(len(queries), -1), count)
            differences = self.points.at[new].get(mode="clip") * self.scale - queries[:, None]
            measured = jnp.where(new < count, (differences * differences).sum(2), jnp.inf)
            values, best = lax.top_k(-measured, k)
            squares = jnp.concatenate([squares, -values], axis=1)
            indices = jnp.concatenate([indices, new[rows, best]], axis=1)
            squares, indices = lax.sort((squares, indices), num_keys=2)
            return closeness, squares[:, :k], indices[:, :k]

        def could_improve(state: tuple[Array, Array, Array]) -> Array:
            closeness, squares, _ = state
            bound = -closeness.max(1)
            return ((bound <= squares[:, -1]) & (bound < jnp.inf)).any()

        # A bound that overflowed says nothing, so its group is opened.
        closeness = jnp.where(jnp.isfinite(bounds), -bounds, 0)
        is_sound = self.is_finite & jnp.isfinite(queries).all(1)
        closeness = jnp.where(is_sound[:, None], closeness, -jnp.inf)
        squares = jnp.full((len(queries), k), jnp.inf, queries.dtype)
        start = closeness, squares, jnp.full(squares.shape, count, jnp.int32)
        return lax.while_loop(could_improve, round_, start)[2]
