"""Trying every support, in blocks."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.checks import static_int
from jcs._src.kernels.runtime.loops import Size, map_rows

MAX_SUPPORTS = 10**6
INT32_MAX = 2**31 - 1


def require_enumerable(n: int, sizes: range, max_supports: Any, alternative: str) -> None:
    limit = min(static_int(max_supports, "max_supports"), INT32_MAX)
    # Any support size that is this far from both ends has more than 2³¹ supports.
    counts = (math.comb(n, min(size, n - size, 31)) for size in sizes)
    if any(total > limit for total in itertools.accumulate(counts)):
        raise ValueError(
            f"n={n} and k={sizes[-1]} give more than max_supports={limit:,} supports to try. "
            f"Use {alternative}, lower k, or raise max_supports (to at most 2**31 - 1)."
        )


def best_support(
    score: Callable[[Int32[Array, "b k"]], Float[Array, " b"]], n: int, sizes: range, block: Size
) -> Int32[Array, " k"]:
    """The support with the highest score, among all of the given sizes. Short ones hold n."""
    k = sizes[-1]
    starts = np.cumsum([0] + [math.comb(n, size) for size in sizes], dtype=np.int32)
    binomials = np.ones((k + 1, n), np.int64)  # [i, c] is c choose i, or too large to matter
    for i in range(1, k + 1):
        binomials[i] = np.minimum(binomials[i - 1].cumsum() - binomials[i - 1], INT32_MAX)

    def supports(ranks: Array) -> Array:
        """The combinatorial number system: rank = Σ (cᵢ choose i), with c₁ < c₂ < …."""
        group = jnp.searchsorted(starts, ranks, "right", method="compare_all") - 1

        def digit(rest: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            i, row = place
            column = jnp.searchsorted(row, rest, "right") - 1
            is_used = i <= sizes[0] + group
            return rest - jnp.where(is_used, row[column], 0), jnp.where(is_used, column, n)

        places = jnp.arange(1, k + 1, dtype=jnp.int32), jnp.asarray(binomials[1:].astype(np.int32))
        return lax.scan(digit, ranks - jnp.asarray(starts)[group], places, reverse=True)[1].T

    ranks = jnp.arange(starts[-1], dtype=jnp.int32)
    scores = map_rows(lambda ranks: score(supports(ranks)), ranks, block)
    return supports(lax.argmax(scores, 0, jnp.int32)[None])[0]
