"""The restricted isometry constant: exactly for small matrices, and bracketed for any."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32, PRNGKeyArray

from jcs._src.checks import as_key, static_int
from jcs._src.kernels.factor import eigh, eigvalsh
from jcs._src.kernels.runtime.loops import map_rows, rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.kernels.runtime.target import DENSE_ENTRIES, Budget
from jcs._src.kernels.select import argmax, top_k
from jcs._src.linalg import abs2, matmul, norm, reciprocal, scale
from jcs._src.operators.adjoint import probed
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.stored import to_operator
from jcs._src.theory.arguments import support_size
from jcs._src.theory.coherence import gram_rows, largest_off_diagonal
from jcs._src.theory.enumeration import MAX_SUPPORTS, best_support, require_enumerable

LARGEST_SPECTRUM = 1024  # the shorter side up to which all singular values are worth computing


class RipBounds(eqx.Module):
    """lower ≤ δ_k ≤ upper.

    Attributes:
        lower: ‖A_JᴴA_J − I‖₂ on the support J = `witness`.
        upper: A bound that holds for every support.
        witness: The worst k columns found, in increasing order.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    witness: Int32[Array, " k"]


def rip_constant(A: OperatorLike, k: int, *, max_supports: int = MAX_SUPPORTS) -> Float[Array, ""]:
    """δ_k, the least δ with (1 − δ)‖x‖² ≤ ‖Ax‖² ≤ (1 + δ)‖x‖² for all k-sparse x.

    This is the constant of Candès and Tao (2005), found by trying all n-choose-k supports. That is
    NP-hard in general (Bandeira, Dobriban, Mixon and Sawin 2013), so more than `max_supports` of
    them are refused: use `rip_bounds` then.

    Examples:
        >>> round(float(jcs.theory.rip_constant([[1, 0, 0.6], [0, 1, 0.8]], 2)), 3)
        0.8
    """
    A = probed(to_operator(A, "A"))
    k = support_size(k, A.shape[1])
    require_enumerable(A.shape[1], range(k, k + 1), max_supports, "rip_bounds")
    return _rip_constant(A, k)


def rip_bounds(
    key: PRNGKeyArray, A: OperatorLike, k: int, *, restarts: int = 64, steps: int = 24
) -> RipBounds:
    """Bounds on `rip_constant(A, k)` that hold for every key, with an allowance for rounding.

    The lower one is attained by a support that a local search finds: truncated power steps (Yuan
    and Zhang 2013) and exchanges of one column. The upper one is the best of Gershgorin's, a
    Frobenius bound and, for small matrices, the extreme singular values. It grows about like k
    where δ_k grows like √k. The cost is n + 4·restarts·steps products, in bounded memory.

    Args:
        key: A JAX random key, which picks half of the starting columns.
        A: The matrix or operator.
        k: The size of the supports.
        restarts: How many searches look for stretched vectors, and how many for shrunk ones.
        steps: The length of each search.

    Examples:
        >>> A = jnp.array([[1, 0, 0.6], [0, 1, 0.8]])
        >>> jcs.theory.rip_bounds(jax.random.key(0), A, 2).witness.tolist()
        [1, 2]
    """
    A = probed(to_operator(A, "A"))
    effort = static_int(restarts, "restarts"), static_int(steps, "steps")
    return _rip_bounds(as_key(key), A, support_size(k, A.shape[1]), *effort)


def gram_excess(vectors: Inexact[Array, "*batch k m"]) -> Inexact[Array, "*batch k k"]:
    """The Gram matrix of the rows, minus the identity."""
    gram = matmul(vectors.conj(), vectors.mT)
    return gram - jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)


def spectral_radius(hermitian: Inexact[Array, "*batch k k"]) -> Float[Array, "*batch"]:
    largest = jnp.abs(hermitian).max((-2, -1))
    return jnp.where(jnp.isfinite(largest), jnp.abs(eigvalsh(hermitian)).max(-1), largest)


@jit
def _rip_constant(A: Operator, k: int) -> Array:
    if k == 1:
        return jnp.abs(A.column_norms() ** 2 - 1).max()
    excess = gram_excess(A.to_dense().T)

    def on(matrix: Array, supports: Array) -> Array:
        return spectral_radius(matrix[supports[..., :, None], supports[..., None, :]])

    fixed, block = lax.stop_gradient(excess), rows_per_block(k * k, Budget.PASSES)
    return on(excess, best_support(lambda J: on(fixed, J), A.shape[1], range(k, k + 1), block))


@jit
def _rip_bounds(key: PRNGKeyArray, A: Operator, k: int, restarts: int, steps: int) -> RipBounds:
    m, n = A.shape
    diagonal = A.column_norms() ** 2 - 1
    neighbours = largest_off_diagonal(A, max(k - 1, 1))[:, : k - 1]
    sides = jnp.array([[1], [-1]], diagonal.dtype)  # stretching, then shrinking
    discs = sides * diagonal[None] + neighbours.sum(-1)[None]

    # Half of the searches start in the widest Gershgorin discs, and half anywhere.
    widest = top_k(discs, min(n, -(-restarts // 2)))
    anywhere = jax.random.randint(key, (2, restarts // 2), 0, n, jnp.int32)
    starts = jnp.hstack([widest, anywhere])
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, (A, diagonal))
    search = jax.vmap(lambda case: _search(*fixed, *case, k=k, steps=steps))
    cases = starts.ravel(), jnp.broadcast_to(sides, starts.shape).ravel()
    found = map_rows(search, cases, rows_per_block(2 * max(n, k * max(k, m))))
    witness = jnp.sort(found.support[argmax(found.value)])

    lower = spectral_radius(gram_excess(A._atoms(witness)))
    row_norms = norm(jnp.hstack([diagonal[:, None], neighbours]))
    frobenius = norm(lax.top_k(row_norms, k)[0])
    upper = jnp.minimum(jnp.minimum(discs.max(-1), _whole_spectrum(A)).max(), frobenius)
    rounding = k * (4 + m**0.5) * jnp.finfo(lower.dtype).eps * (2 + diagonal.max())
    return RipBounds(jnp.maximum(lower - rounding, 0), upper + rounding, witness)


def _whole_spectrum(A: Operator) -> Float[Array, " 2"]:
    """Bounds on how much any vector is stretched, and how much shrunk."""
    m, n = A.shape
    if min(m, n) > LARGEST_SPECTRUM or m * n > DENSE_ENTRIES:
        return jnp.array([jnp.inf, 1], jnp.finfo(A.dtype).dtype)
    spectrum = eigvalsh(gram_excess(A.to_dense() if m < n else A.to_dense().T))
    return jnp.stack([spectrum[-1], jnp.ones_like(spectrum[0]) if m < n else -spectrum[0]])


class Extreme(NamedTuple):
    """The top eigenpair of E = side·(AᴴA − I) on a support."""

    support: Int32[Array, " k"]
    value: Float[Array, ""]
    vector: Inexact[Array, " k"]


def _search(
    A: Operator, diagonal: Array, start: Array, side: Array, *, k: int, steps: int
) -> Extreme:
    """Climbs from the columns most like `start`, accepting only supports that are worse for A."""

    def solve(support: Array) -> Extreme:
        values, vectors = eigh(scale(gram_excess(A._atoms(support)), side))
        return Extreme(support, values[-1], vectors[:, -1])

    def step(i: Array, best: Extreme) -> Extreme:
        # Slots are offered for exchange in turn, weakest first.
        slot = jnp.argsort(jnp.abs(best.vector))[i % k]
        rest = best.vector.at[slot].set(0)
        vectors = jnp.stack([best.vector, scale(rest, reciprocal(norm(rest)))])
        images = A._rmatvec(matmul(vectors, A._atoms(best.support)))
        pull, coupling = scale(images.at[:, best.support].add(-vectors), side)

        # The top eigenvalue of E on the plane of the rest and column j, for every j.
        kept, added = matmul(vectors[1].conj(), coupling[best.support]).real, side * diagonal
        gains = added / 2 + jnp.sqrt((kept - added) ** 2 / 4 + abs2(coupling))
        gains = gains.at[best.support].set(-jnp.inf)
        newcomer = argmax(gains) if k < len(gains) else best.support[slot]

        supports = jnp.stack([top_k(jnp.abs(pull), k), best.support.at[slot].set(newcomer)])
        options = jax.tree.map(
            lambda a, b: jnp.append(a[None], b, 0), best, jax.vmap(solve)(supports)
        )
        return jax.tree.map(lambda x: x[argmax(options.value)], options)

    likeness = jnp.abs(gram_rows(A, start[None])[0]).at[start].set(jnp.inf)
    return lax.fori_loop(0, steps, step, solve(top_k(likeness, k)))
