"""The entries of a sparse answer, from the highest down."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.runtime.eager import quick_jit
from jcs._src.recovery.core.result import Recovery


class Ranking(NamedTuple):
    """Labels and their scores, best first. The label metrics take one as their scores.

    Attributes:
        labels: Their indices. A place left empty holds the number of labels.
        scores: −∞ at a place left empty, and NaN in a row whose input was not finite or valid.
    """

    labels: Int32[Array, "*batch k"]
    scores: Float[Array, "*batch k"]


@quick_jit
def best_first(found: Recovery, k: int) -> Ranking:
    """The first k entries by signed value, with ties to the lowest index."""
    is_empty = (found.indices >= found.n) & ~jnp.isnan(found.values)
    losses = jnp.where(is_empty, jnp.inf, -found.values)
    losses, labels = lax.sort((losses, found.indices), num_keys=2)
    return Ranking(labels[..., :k], -losses[..., :k])
