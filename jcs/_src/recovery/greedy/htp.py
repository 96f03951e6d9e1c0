"""Hard thresholding pursuit."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jcs._src.checks import static_int
from jcs._src.kernels.select import by_magnitude
from jcs._src.linalg import length, reciprocal, scale
from jcs._src.operators.base import OperatorLike
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.estimate import Estimate
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Index, Signal
from jcs._src.recovery.greedy.iteration import Iteration
from jcs._src.sparse import DenseLike


def htp(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    max_steps: int = 100,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Hard thresholding pursuit (Foucart 2011).

    Each step moves along the gradient, keeps the k largest entries, and refits them. The step
    size is the exact line search along the k largest entries of the gradient, so it adapts to
    the scale of A. The arguments are those of `cosamp`.

    Examples:
        >>> jcs.htp(1000 * jnp.eye(3), jnp.array([1.0, -5.0, 3.0]), 2).indices.tolist()
        [1, 2]
    """
    decoder = HTP(static_int(max_steps, "max_steps"), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, method=method)


class HTP(Iteration):
    _renewal: ClassVar[tuple[int, ...]] = (1,)

    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate:
        D, width = signal.D, len(estimate.indices)
        wider, gradient = estimate.widened(signal, k, width)
        direction = gradient[width:]  # on the support, which was fitted, the gradient is zero
        gains = D.gains.at[wider].get(mode="clip")
        image = estimate.combine(signal, wider[width:], scale(direction, gains[width:]))
        step = (length(direction) * reciprocal(length(image))) ** 2
        moved = scale(jnp.pad(estimate.values, (0, width)), reciprocal(gains)) + scale(
            gradient, step
        )
        largest, _ = by_magnitude(wider, moved, width, D.n)
        is_kept = jnp.arange(width, dtype=jnp.int32) < k
        return estimate.fitted(signal, jnp.where(is_kept, largest, D.n), k)
