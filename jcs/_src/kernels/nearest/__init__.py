"""The search for exact nearest neighbours.

The product gives ‖x‖² + ‖q‖² − 2x·q, which rounding can ruin, so it serves only as a lower bound
on the distance to each small group of points. Groups are then opened, nearest bound first, and
measured by direct differences, until no closed group could hold a neighbour.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.nearest import xla
from jcs._src.kernels.runtime.op import Op


def nearest_indices(
    points: Float[Array, "points width"],
    queries: Float[Array, "queries width"],
    scale: Array,
    origin: Float[Array, " width"],
    k: int,
) -> Int32[Array, "queries k"]:
    """The k nearest points, nearest first, wherever their scaled squares stay in range.

    Times `scale`, most points lie at about unit distance from `origin`.
    """
    width = points.shape[1]
    # Rounding errs by a share of ‖x‖² + ‖q‖²; in long sums its errors add as a random walk.
    trust = 1 - (min(width, 8 * math.sqrt(width)) + 8) * float(jnp.finfo(points.dtype).eps)
    return nearest_op(points, scale, origin, queries, k=k, trust=trust)


nearest_op = Op("nearest", xla.search, shared=3)
nearest_op.implement("cpu")
