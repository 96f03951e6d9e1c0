"""Seeded synthetic problems."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from jcs._src.checks import (
    as_key,
    bounded_int,
    float_dtype,
    is_traced,
    require_scalar,
    side_length,
    static_int,
)
from jcs._src.kernels.runtime.eager import quick_jit
from jcs._src.kernels.select import top_k
from jcs._src.linalg import matmul
from jcs._src.operators.random import draw_signs


def sparse_signal(
    key: PRNGKeyArray, n: int, k: ArrayLike, *, dtype: DTypeLike | None = None
) -> Inexact[Array, " n"]:
    """A vector of length n with standard normal values on a uniform support of size k.

    k may be traced; if it is then outside 0..n, the vector is NaN. `dtype` may be complex.

    Examples:
        >>> int(jnp.count_nonzero(jcs.data.sparse_signal(jax.random.key(0), 100, 5)))
        5
    """
    n = side_length(n, "n")
    return _signal(as_key(key), n, _sparsity(k, n), float_dtype(dtype, allow_complex=True))


def sparse_classification(
    key: PRNGKeyArray, samples: int, n: int, k: ArrayLike, *, dtype: DTypeLike | None = None
) -> tuple[Float[Array, "samples n"], Float[Array, " samples"]]:
    """The separable problem of Calderbank, Jafarpour and Schapire (2009), as `(X, y)`.

    Each row of X has k entries of ±1 on a uniform support, and y = sign(Xu) for one random
    direction u. Draw training and test rows in one call, so that they share u.

    Examples:
        >>> X, y = jcs.data.sparse_classification(jax.random.key(0), 50, 200, 10)
        >>> X.shape, sorted(set(y.tolist()))
        ((50, 200), [-1.0, 1.0])
    """
    shape = side_length(samples, "samples"), side_length(n, "n")
    return _classification(as_key(key), shape, _sparsity(k, n), float_dtype(dtype))


def sparse_multilabel(
    key: PRNGKeyArray,
    samples: int,
    features: int,
    labels: int,
    k: int,
    *,
    dtype: DTypeLike | None = None,
) -> tuple[Float[Array, "samples features"], Float[Array, "samples labels"]]:
    """A multi-label problem with k labels a row, as `(X, Y)` with Y of zeros and ones.

    Each label has a random direction in feature space. A row of X is the sum of the directions
    of its labels, of norm about 1, plus noise of norm about ½. Draw training and test rows in
    one call, so that they share the directions.

    Examples:
        >>> X, Y = jcs.data.sparse_multilabel(jax.random.key(0), 3, 20, 100, 4)
        >>> Y.sum(axis=1).tolist()
        [4.0, 4.0, 4.0]
    """
    shape = side_length(samples, "samples"), side_length(labels, "labels")
    k = int(_sparsity(static_int(k, "k"), labels))
    return _multilabel(as_key(key), shape, side_length(features, "features"), k, float_dtype(dtype))


def _sparsity(k: Any, n: int) -> Any:
    require_scalar(k, "k")
    if not is_traced(k) and k > n:
        raise ValueError(f"k={k} exceeds the length {n}. Pass k of at most {n}.")
    return bounded_int(k, n, "k", minimum=0)[0]


def _keep(key: PRNGKeyArray, values: Array, k: Array) -> Array:
    """Zeroes all but k uniformly chosen entries of each row."""
    n = values.shape[-1]
    ranks = jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), values.shape)
    kept: Bool[Array, "... n"] = jax.random.permutation(key, ranks, -1, independent=True) < k
    return jnp.where((k >= 0) & (k <= n), jnp.where(kept, values, 0), jnp.nan)


@quick_jit
def _signal(key: PRNGKeyArray, n: int, k: Array, dtype: DTypeLike) -> Array:
    key_support, key_values = jax.random.split(key)
    return _keep(key_support, jax.random.normal(key_values, (n,), dtype), k)


@quick_jit
def _classification(
    key: PRNGKeyArray, shape: tuple[int, int], k: Array, dtype: DTypeLike
) -> tuple[Array, Array]:
    key_support, key_values, key_direction = jax.random.split(key, 3)
    X = _keep(key_support, draw_signs(key_values, shape, dtype), k)
    margins = matmul(X, jax.random.normal(key_direction, shape[1:], dtype))
    return X, jnp.where(margins == 0, 1, jnp.sign(margins))


@quick_jit
def _multilabel(
    key: PRNGKeyArray, shape: tuple[int, int], features: int, k: int, dtype: DTypeLike
) -> tuple[Array, Array]:
    samples, labels = shape
    key_labels, key_directions, key_noise = jax.random.split(key, 3)
    chosen = top_k(jax.random.uniform(key_labels, shape, jnp.float32), k)
    Y = jnp.zeros(shape, dtype).at[jnp.arange(samples)[:, None], chosen].set(1)
    directions = jax.random.normal(key_directions, (labels, features), dtype)
    noise = jax.random.normal(key_noise, (samples, features), dtype)
    return (matmul(Y, directions) / k**0.5 + noise / 2) / features**0.5, Y
