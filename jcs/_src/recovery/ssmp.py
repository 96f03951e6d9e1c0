"""Sequential sparse matching pursuit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32

from jcs._src.checks import static_int
from jcs._src.kernels.select import argmax
from jcs._src.linalg import reciprocal, scale
from jcs._src.operators.base import OperatorLike
from jcs._src.operators.sparse_columns import SparseColumns
from jcs._src.recovery.arguments import as_system
from jcs._src.recovery.decode import decode
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.estimate import Estimate
from jcs._src.recovery.iteration import Iteration
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.signal import Index, Scalar, Signal
from jcs._src.sparse import DenseLike


def ssmp(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    max_steps: int = 100,
    normalize: bool = True,
) -> Recovery:
    """Sequential sparse matching pursuit (Berinde and Indyk 2009), the decoder for expanders.

    Each update changes the one coefficient that lowers ‖r‖₁ most, by the median of the residual
    r over that column's neighbours. A step is 2k updates and a pruning to k; the best support
    is refitted. It is quick on `expander`, `sparse_sign` and `devore`. Any other real operator is
    written out, and each update searches all of its entries. The arguments are those of `cosamp`.

    Examples:
        >>> A = jcs.expander(jax.random.key(0), 40, 100)
        >>> jcs.ssmp(A, A @ jnp.zeros(100).at[7].set(2.0).at[30].set(-1.0), 2).indices.tolist()
        [7, 30]
    """
    A, y = as_system(A, y, "ssmp")
    decoder = SSMP(static_int(max_steps, "max_steps"), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k)


class SSMP(Iteration):
    @property
    def has_shortcut(self) -> bool:
        return False

    def misfit(self, estimate: Estimate) -> Scalar:
        assert estimate.residual is not None
        return jnp.abs(estimate.residual).sum()

    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate:
        D = signal.D
        neighbours, weights = _graph(D)

        def update(_: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, residual = state
            seen = residual[neighbours]
            changes = _weighted_median(seen * reciprocal(weights), jnp.abs(weights))
            best = argmax((jnp.abs(seen) - jnp.abs(seen - changes[None] * weights)).sum(0))
            residual = residual.at[neighbours[:, best]].add(-changes[best] * weights[:, best])
            return x.at[best].add(changes[best]), residual

        x = jnp.zeros(D.n, signal.y.dtype).at[estimate.indices].set(estimate.values, mode="drop")
        x, _ = lax.fori_loop(jnp.int32(0), 2 * k, update, (x, estimate.residual))
        scores = jnp.where(x == 0, -jnp.inf, jnp.abs(x) * reciprocal(D.gains))
        support = D.strongest(scores, k, len(estimate.indices))
        return Estimate.of(signal, support, x.at[support].get(mode="fill", fill_value=0))


def _graph(D: Dictionary) -> tuple[Int32[Array, "d n"], Float[Array, "d n"]]:
    """The rows and values of the entries of each atom."""
    A = D.operator
    if isinstance(A, SparseColumns):
        rows, values = A.rows.T, A.values.T
    else:
        rows, values = lax.broadcasted_iota(jnp.int32, A.shape, 0), A.to_dense()
    return rows, scale(values.astype(D.norms.dtype), reciprocal(D.norms), axis=1)


def _weighted_median(points: Float[Array, "d n"], weights: Array) -> Float[Array, " n"]:
    """For each column, the minimiser of Σ weights · |points − z| that is nearest to zero."""
    # Equal weights often split exactly in two, and rounding must not decide.
    half = weights.sum(0, keepdims=True) * (1 - 1e-5) / 2

    def is_minority(mask: Array) -> Array:
        return jnp.where(mask, weights, 0).sum(0, keepdims=True) < half

    # Mirrored so that it is not negative, the answer is the highest level with a minority below it.
    is_negative = is_minority(points >= 0)
    points = jnp.where(is_negative, -points, points)
    if len(points) <= 16:  # for a few points, trying each is quicker than bisecting
        below = sum(
            jnp.where(point[None] < points, weight[None], 0)
            for point, weight in zip(points, weights, strict=True)
        )
        level = jnp.where(below < half, points, 0).max(0, keepdims=True, initial=0)
    else:
        level = _highest_level(points, is_minority)
    return jnp.where(is_negative, -level, level)[0]


def _highest_level(
    points: Float[Array, "d n"], holds: Callable[[Array], Array]
) -> Float[Array, "1 n"]:
    """For each column, the highest level with `holds(points < level)`, or else zero.

    Positive floats are ordered as their bits are, so it is found exactly, one bit at a time.
    On CPU that is over ten times quicker than sorting.
    """
    bits = jnp.finfo(points.dtype).bits
    codes = lax.bitcast_convert_type(points, jnp.dtype(f"int{bits}"))

    def try_bit(level: Array, bit: Array) -> tuple[Array, None]:
        return jnp.where(holds(codes < level + bit), level + bit, level), None

    powers = 1 << jnp.arange(bits - 2, -1, -1, dtype=codes.dtype)
    level, _ = lax.scan(try_bit, jnp.zeros_like(codes[:1]), powers)
    return lax.bitcast_convert_type(level, points.dtype)
