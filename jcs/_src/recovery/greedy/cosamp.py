"""CoSaMP, and its close relative subspace pursuit."""

from typing import ClassVar

from jaxtyping import ArrayLike

from jcs._src.checks import static_int
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.estimate import Estimate
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Index, Signal
from jcs._src.recovery.greedy.iteration import Iteration
from jcs._src.sparse import DenseLike


def cosamp(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    max_steps: int = 100,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Compressive sampling matching pursuit (Needell and Tropp 2009).

    Each step joins the support with the 2k columns best correlated with the residual, fits them
    (with minimum norm), and prunes to k. It stops when the residual stops falling, or at
    `max_steps`, and refits the best support met. It wants m well above 3k. The other arguments
    are those of `omp`.

    Examples:
        >>> A = jcs.gaussian(jax.random.key(0), 20, 50)
        >>> jcs.cosamp(A, A @ jnp.zeros(50).at[7].set(2.0).at[30].set(-1.0), 2).indices.tolist()
        [7, 30]
    """
    decoder = CoSaMP(static_int(max_steps, "max_steps"), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, method=method)


def subspace_pursuit(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    max_steps: int = 100,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Subspace pursuit (Dai and Milenkovic 2009).

    Like `cosamp`, whose arguments it takes, but it adds only k columns a step and refits after
    pruning, so it needs fewer measurements.

    Examples:
        >>> jcs.subspace_pursuit(jnp.eye(4), jnp.array([1.0, -5.0, 3.0, 2.0]), 2).x.tolist()
        [0.0, -5.0, 3.0, 0.0]
    """
    decoder = SubspacePursuit(static_int(max_steps, "max_steps"), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, method=method)


class CoSaMP(Iteration):
    _renewal: ClassVar[tuple[int, ...]] = (3,)

    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate:
        wider, _ = estimate.widened(signal, 2 * k, 2 * len(estimate.indices))
        return estimate.fitted(signal, wider, k)


class SubspacePursuit(Iteration):
    _renewal: ClassVar[tuple[int, ...]] = (2, 1)

    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate:
        wider, _ = estimate.widened(signal, k, len(estimate.indices))
        pruned = estimate.fitted(signal, wider, k)
        return pruned.fitted(signal, pruned.indices, k)
