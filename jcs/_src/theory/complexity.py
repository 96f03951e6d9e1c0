"""How hard a subspace or a signal is to compress."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jcs._src.checks import (
    as_inexact,
    as_key,
    one_count,
    require_real,
    static_int,
)
from jcs._src.kernels.runtime.loops import map_rows, rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import matmul, norm
from jcs._src.operators.random import draw_signs
from jcs._src.sparse import Matrix, MatrixLike
from jcs._src.theory.spans import as_spanning, span


def gaussian_width(X: MatrixLike) -> Float[Array, ""]:
    """E sup |⟨g, z⟩| over unit vectors z in the span of the columns of X, for standard normal g.

    For rank r it is exactly √2·Γ((r + 1)/2)/Γ(r/2), just under √r. A sketch needs about its
    square over δ² rows to keep the span within 1 ± δ (Gong, Yuan and Bao 2021).

    Examples:
        >>> round(float(jcs.theory.gaussian_width([[1, 2], [3, 6]])), 3)
        0.798
    """
    X = as_spanning(X, "X")
    require_real(X.dtype, "X", "gaussian_width")
    return _gaussian_width(X)


def rademacher_width(key: PRNGKeyArray, X: MatrixLike, *, draws: int = 1024) -> Float[Array, ""]:
    """`gaussian_width` with fair signs in place of g, as a mean over `draws` of them.

    Its standard error is at most about 1/√draws.

    Examples:
        >>> round(float(jcs.theory.rademacher_width(jax.random.key(0), jnp.eye(4))), 3)
        2.0
    """
    X = as_spanning(X, "X")
    require_real(X.dtype, "X", "rademacher_width")
    return _rademacher_width(as_key(key), X, static_int(draws, "draws"))


def sparsity_error(y: MatrixLike, k: ArrayLike) -> Float[Array, "*batch"]:
    """‖y − y_k‖² + ‖y − y_k‖₁²/k along the last axis, where y_k keeps the k largest magnitudes.

    It is the price of compressing a y that is not k-sparse (Hsu, Kakade, Langford and Zhang
    2009). k may be traced; if it is then below 1, the result is NaN.

    Examples:
        >>> float(jcs.theory.sparsity_error([5, -1, 4, 1], 2))
        4.0
    """
    y = as_inexact(y, "y")
    if not y.ndim:
        raise ValueError("y is one number. Pass a vector, or one vector a row.")
    return _sparsity_error(y, jnp.asarray(one_count(k, 2**31 - 1, "k")[0]))


@jit
def _gaussian_width(X: Matrix) -> Array:
    rank = norm(span(X)).sum().round()
    # The two log-gammas cancel at high rank, where the series is exact to rounding instead.
    series = jnp.sqrt(rank - 1 / 2 + 1 / (8 * rank) + 1 / (16 * rank**2) - 5 / (128 * rank**3))
    exact = 2**0.5 * jnp.exp(gammaln((rank + 1) / 2) - gammaln(rank / 2))
    return jnp.where(rank > jnp.finfo(rank.dtype).eps ** (-1 / 6), series, exact)


@jit
def _rademacher_width(key: PRNGKeyArray, X: Matrix, draws: int) -> Array:
    basis = span(X)

    def suprema(keys: Array) -> Array:
        signs = jax.vmap(lambda key: draw_signs(key, X.shape[:1], X.dtype))(keys)
        return norm(matmul(signs, basis.T))

    return map_rows(suprema, jax.random.split(key, draws), rows_per_block(X.shape[0])).mean()


@jit
def _sparsity_error(y: Array, k: Array) -> Array:
    sizes = jnp.sort(jnp.abs(y), descending=True)
    is_tail = jnp.broadcast_to(jnp.arange(y.shape[-1], dtype=k.dtype) >= k, y.shape)
    tail = jnp.where(is_tail, sizes, 0)
    error = (tail**2).sum(-1) + tail.sum(-1) ** 2 / k.astype(tail.dtype)
    return jnp.where((k >= 1) & jnp.isfinite(y).all(-1), error, jnp.nan)
