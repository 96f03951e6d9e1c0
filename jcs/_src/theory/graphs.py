"""The expansion of a bipartite graph, and what it guarantees in ℓ1."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jcs._src.checks import is_traced, real_dtype
from jcs._src.kernels.runtime.loops import rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.operators.algebra import Scaled
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.sparse_columns import SparseColumns
from jcs._src.operators.stored import Dense, to_operator
from jcs._src.theory.arguments import at_most, positive, support_size
from jcs._src.theory.coherence import largest_off_diagonal
from jcs._src.theory.enumeration import MAX_SUPPORTS, best_support, require_enumerable


def expansion(A: OperatorLike, k: int, *, max_supports: int = MAX_SUPPORTS) -> Float[Array, ""]:
    """The least ε such that every s ≤ k columns touch at least (1 − ε)ds rows.

    A is the graph: each column has d edges of one weight, and an entry's magnitude counts its
    edges. Any other matrix raises, or gives NaN if it is traced. Every set is tried, so more than
    `max_supports` of them are refused: use `expansion_bound` then.

    Examples:
        >>> round(float(jcs.theory.expansion(jcs.devore(25, 25), 2)), 3)
        0.1
    """
    A = to_operator(A, "A")
    k = support_size(k, A.shape[1])
    require_enumerable(A.shape[1], range(1, k + 1), max_supports, "expansion_bound")
    return _expansion(*_graph(A), k)


def expansion_bound(A: OperatorLike, k: int) -> Float[Array, ""]:
    """An upper bound on `expansion(A, k)`, from the rows that pairs of columns share.

    In a simple graph whose columns share at most r rows, it is at most r(k − 1)/(2d).

    Examples:
        >>> round(float(jcs.theory.expansion_bound(jcs.devore(25, 25), 3)), 3)
        0.2
    """
    A = to_operator(A, "A")
    return _expansion_bound(*_graph(A), support_size(k, A.shape[1]))


def rip1_bounds(
    epsilon: ArrayLike, k: ArrayLike, *, p: ArrayLike = 1
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The range of ‖Ax‖ₚ/‖x‖ₚ over k-sparse x, for a (k, ε)-expander with unit ℓp columns.

    It runs from (1 − 2ε)/τ to τ, with τ = k^(1 − 1/p) (Berinde, Gilbert, Indyk, Karloff and
    Strauss 2008, for p = 1). For p > 1 the graph must be simple.

    Examples:
        >>> [float(end) for end in jcs.theory.rip1_bounds(0.125, 10)]
        [0.75, 1.0]
    """
    epsilon, k, p = positive(epsilon=epsilon, k=k, p=p, or_zero=("epsilon",))
    power = 1 - at_most(1 / p, 1, "1/p", "1")
    spread = jnp.exp(power * jnp.log(k))
    return jnp.maximum(1 - 2 * epsilon, 0) / spread, spread


def l1_recovery_factor(epsilon: ArrayLike) -> Float[Array, "..."]:
    """C in ‖x̂ − x‖₁ ≤ C‖x − x_k‖₁, for basis pursuit on a (2k, ε)-expander.

    C = 2(1 − 2ε)/(1 − 6ε) for ε < 1/6, and infinity otherwise (Berinde et al. 2008).

    Examples:
        >>> float(jcs.theory.l1_recovery_factor(0.125))
        6.0
    """
    (epsilon,) = positive(epsilon=epsilon, or_zero=("epsilon",))
    return jnp.where(6 * epsilon >= 1, jnp.inf, 2 * (1 - 2 * epsilon) / (1 - 6 * epsilon))


def _graph(A: Operator) -> tuple[Operator, Float[Array, ""]]:
    """The 0/1 matrix of which rows each column touches, and the degree."""
    pattern, degree = _pattern_and_degree(A)
    if not is_traced(degree) and jnp.isnan(degree):
        raise ValueError(
            "A is not a graph of constant degree. Pass a matrix whose entries are multiples of "
            "its smallest one, with equal ℓ1 norms in all columns, such as jcs.expander."
        )
    return pattern, degree


@jit
def _pattern_and_degree(A: Operator) -> tuple[Operator, Array]:
    inner = A.operator if isinstance(A, Scaled) else A
    if isinstance(inner, SparseColumns):
        factor = jnp.abs(A.factor) if isinstance(A, Scaled) else 1
        sizes = jnp.abs(inner.values).astype(real_dtype(A.dtype)) * factor
        weight = sizes[0].sum() / sizes.shape[1]
        pattern = SparseColumns(inner.rows, jnp.sign(sizes), inner.m)
    else:
        sizes = jnp.abs(A.to_dense()).T
        weight = sizes.min(where=sizes > 0, initial=jnp.inf)
        pattern = Dense(jnp.sign(sizes).T)
    edges = (sizes / weight).round()
    degrees = edges.sum(-1)
    is_whole = jnp.abs(sizes / weight - edges) <= 64 * jnp.finfo(sizes.dtype).eps * edges
    is_whole &= edges <= 2**12  # beyond this, any float32 is whole to within the tolerance
    is_graph = is_whole.all() & (degrees == degrees[0]).all() & (degrees[0] > 0)
    return pattern, jnp.where(is_graph, degrees[0], jnp.nan)


@jit
def _expansion(pattern: Operator, degree: Array, k: int) -> Array:
    m, n = pattern.shape
    touches = jnp.pad(pattern.to_dense().T > 0, [(0, 1), (0, 0)])

    def shortfall(supports: Array) -> Array:
        neighbours = touches[supports].any(-2).sum(-1, dtype=degree.dtype)
        return 1 - neighbours / (degree * (supports < n).sum(-1, dtype=degree.dtype))

    return shortfall(best_support(shortfall, n, range(1, k + 1), rows_per_block(k * m)))


@jit
def _expansion_bound(pattern: Operator, degree: Array, k: int) -> Array:
    # By inclusion and exclusion, a set loses at most its repeated edges and its pairs' overlaps.
    overlaps = largest_off_diagonal(pattern, max(k - 1, 1))[:, : k - 1].sum(-1)
    repeated = degree - (pattern.column_norms() ** 2).round()
    return jnp.minimum((repeated + overlaps / 2).max() / degree, 1)
