"""How alike the columns of a matrix are."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int32

from jcs._src.checks import one_count
from jcs._src.kernels.runtime.loops import map_rows, rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import reciprocal, safe_sqrt, scale
from jcs._src.operators.adjoint import probed
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.stored import to_operator
from jcs._src.theory.arguments import positive


def coherence(A: OperatorLike) -> Float[Array, ""]:
    """μ, the largest |⟨aᵢ, aⱼ⟩|/(‖aᵢ‖‖aⱼ‖) over two different columns. Zero columns count as 0.

    It takes n products with Aᴴ, in blocks, and never holds the Gram matrix.

    Examples:
        >>> round(float(jcs.theory.coherence([[1, 3], [0, 4]])), 3)
        0.6
    """
    return _cumulative_coherence(probed(to_operator(A, "A")), 1)[0]


def babel(A: OperatorLike, k: ArrayLike, *, max_k: int | None = None) -> Float[Array, ""]:
    """The Babel function μ₁(k): the largest sum of one column's coherences with k others.

    It is at most kμ. If μ₁(k) + μ₁(k−1) < 1, OMP and basis pursuit recover every k-sparse vector
    from unit columns (Tropp 2004). k may be traced if `max_k` is given.

    Examples:
        >>> round(float(jcs.theory.babel([[1, 0, 3], [0, 1, 4]], 2)), 3)
        1.4
    """
    A = probed(to_operator(A, "A"))
    checked, max_k = one_count(k, max_k, "k", minimum=0)
    k = jnp.asarray(checked)
    sums = jnp.pad(_cumulative_coherence(A, max(1, min(max_k, A.shape[1]))), (1, 0))
    return jnp.where((k >= 0) & (k <= max_k), jnp.take(sums, k, mode="clip"), jnp.nan)


def average_coherence(A: OperatorLike) -> Float[Array, ""]:
    """ν, the largest |Σⱼ⟨aᵢ, aⱼ⟩|/(n − 1), summed over j ≠ i (Bajwa, Calderbank, Jafarpour 2010).

    It is meant for unit columns, and does not normalise them. It takes two products.

    Examples:
        >>> float(jcs.theory.average_coherence([[1, 1, 0], [0, 0, 1]]))
        0.5
    """
    return _average_coherence(probed(to_operator(A, "A")))


def welch_bound(m: ArrayLike, n: ArrayLike) -> Float[Array, "..."]:
    """√((n − m)/(m(n − 1))): no n vectors of length m have a lower coherence (Welch 1974).

    Examples:
        >>> float(jcs.theory.welch_bound(2, 3))
        0.5
    """
    m, n = positive(m=m, n=n)
    return safe_sqrt((n - m) / jnp.maximum(n - 1, 1) / m)


def gram_rows(
    A: Operator, indices: Int32[Array, " b"], weights: Float[Array, " n"] | None = None
) -> Inexact[Array, "b n"]:
    """The inner products of some columns with all, after multiplying the columns by `weights`."""
    if weights is None:
        return A._rmatvec(A._atoms(indices))
    return scale(A._rmatvec(scale(A._atoms(indices), weights[indices], 0)), weights, -1)


def largest_off_diagonal(
    A: Operator, count: int, weights: Float[Array, " n"] | None = None
) -> Float[Array, "n count"]:
    """The `count` largest magnitudes off the diagonal in each row of the Gram matrix."""
    columns = jnp.arange(A.shape[1], dtype=jnp.int32)

    def largest(indices: Array) -> Array:
        sizes = jnp.abs(gram_rows(A, indices, weights))
        sizes = jnp.where((indices[:, None] == columns[None]) & jnp.isfinite(sizes), 0, sizes)
        top = sizes.max(-1, keepdims=True)
        # The minimum spreads a NaN, which top_k might leave out.
        return top if count == 1 else jnp.minimum(lax.top_k(sizes, count)[0], top)

    return map_rows(largest, columns, rows_per_block(max(A.shape)))


@jit
def _cumulative_coherence(A: Operator, count: int) -> Float[Array, " count"]:
    return largest_off_diagonal(A, count, reciprocal(A.column_norms())).cumsum(-1).max(0)


@jit
def _average_coherence(A: Operator) -> Array:
    n = A.shape[1]
    sums = A._rmatvec(A._matvec(jnp.ones((1, n), A.dtype)))[0]
    return jnp.abs(sums - (A.column_norms() ** 2).astype(A.dtype)).max() / max(n - 1, 1)
