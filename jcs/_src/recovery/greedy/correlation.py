"""Correlation decoding."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.estimate import Estimate
from jcs._src.recovery.core.refit import Choice, WholeSupport
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Index, Signal
from jcs._src.sparse import DenseLike


def correlation_decode(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Least squares on the k columns with the largest |⟨aⱼ, y⟩| / ‖aⱼ‖.

    The baseline of Hsu et al. (2009): one product with A, but a strong coefficient can hide a
    weak one. The arguments are those of `omp`.

    Examples:
        >>> jcs.correlation_decode(jnp.eye(4), jnp.array([1.0, -5.0, 3.0, 2.0]), 2).x.tolist()
        [0.0, -5.0, 3.0, 0.0]
    """
    return decode(Correlation(normalize=normalize), A, y, k, max_k=max_k, method=method)


class Correlation(WholeSupport):
    def choose(self, signal: Signal, k: Index, kind: type[Estimate]) -> Choice:
        wider, correlations = kind.empty(signal, 1).widened(signal, k, max(signal.max_k, 1))
        return Choice(wider[1:], jnp.zeros_like(correlations[1:]), 1, False)
