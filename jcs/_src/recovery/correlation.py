"""Correlation decoding."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jcs._src.recovery.algorithm import SearchResult
from jcs._src.recovery.arguments import DecodingProblem
from jcs._src.recovery.decode import decode
from jcs._src.recovery.estimate import Estimate
from jcs._src.recovery.refit import WholeSupport, refit
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.signal import Index, Scalar, Signal


def correlation_decode(A: Any, y: Any, k: ArrayLike, *, max_k: int | None = None) -> Recovery:
    """Least squares on the k columns with the largest |⟨aⱼ, y⟩| / ‖aⱼ‖.

    The baseline of Hsu et al. (2009): one product with A, but a strong coefficient can hide a
    weak one. The arguments are those of `omp`.

    Examples:
        >>> jcs.correlation_decode(jnp.eye(4), jnp.array([1.0, -5.0, 3.0, 2.0]), 2).x.tolist()
        [0.0, -5.0, 3.0, 0.0]
    """
    problem = DecodingProblem.of(A, y, k, max_k)
    return decode(Correlation(problem.max_k), problem)


class Correlation(WholeSupport):
    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        empty = Estimate.empty(signal, 1)
        wider, _ = empty.widened(signal, k, max(self.width, 1))
        return refit(signal, wider[1:], k, jnp.int32(1), ran_out=False)
