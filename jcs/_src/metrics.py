"""Measures of error. Each takes the truth first, and gives one value a sample."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jcs._src.checks import (
    as_array,
    as_inexact,
    bounded_int,
    common_dtype,
    require_real,
    require_scalar,
)
from jcs._src.kernels.eager import quick_jit
from jcs._src.kernels.select import top_k
from jcs._src.linalg import norm, reciprocal
from jcs._src.recovery.result import Recovery
from jcs._src.sharding import on_row_shards
from jcs._src.sparse import Matrix, SparseMatrix, as_sparse, is_sparse
from jcs._src.status import is_fatal

Scores = Matrix | Recovery


def relative_error(x: Any, estimate: Any) -> Float[Array, "*batch"]:
    """‖estimate − x‖ / ‖x‖ along the last axis. The estimate may be a `Recovery`.

    Where x is zero, the error is 0 for an estimate of zero, and infinite for any other.

    Examples:
        >>> float(jcs.metrics.relative_error([0.0, 4.0], [1.0, 4.0]))
        0.25
    """
    estimate = estimate.x if isinstance(estimate, Recovery) else as_array(estimate, "estimate")
    x = as_inexact(x, "x", estimate.dtype)
    _require_same_shape("x", x.shape, "estimate", estimate.shape)
    return _relative_error(x, as_inexact(estimate, "estimate", x.dtype))


def precision_at_k(
    Y: Any, scores: Any, k: ArrayLike, *, max_k: int | None = None
) -> Float[Array, "*batch"]:
    """The share of true labels among the k with the highest scores.

    Args:
        Y: The labels, dense or sparse. A positive entry is a true label.
        scores: An array of the shape of Y, or a `Recovery`, whose support is ranked by signed
            value. Ties go to the lowest index, and a place left empty is a miss. A sample with
            a NaN score gives NaN.
        k: How many places count. It may be traced if `max_k` is given.
        max_k: The largest k.

    Examples:
        >>> jcs.metrics.precision_at_k([[1, 0, 1]], [[0.9, 0.5, 0.1]], 2).tolist()
        [0.5]
    """
    return _per_sample(_precision, *_ranking_arguments(Y, scores, k, max_k))


def ndcg_at_k(
    Y: Any, scores: Any, k: ArrayLike, *, max_k: int | None = None
) -> Float[Array, "*batch"]:
    """Σ 1/log₂(1 + place) over the true labels in the top k places, over its greatest value.

    A sample with no true label gives 0. The arguments are those of `precision_at_k`.

    Examples:
        >>> jcs.metrics.ndcg_at_k([[0, 0, 1]], [[0.9, 0.5, 0.1]], 3).round(2).tolist()
        [0.5]
    """
    return _per_sample(_ndcg, *_ranking_arguments(Y, scores, k, max_k))


def hamming_loss(Y: Any, predicted: Any) -> Float[Array, "*batch"]:
    """The share of all labels that are predicted wrongly.

    `predicted` is a dense array or a `Recovery`, of booleans or of scores. A score of ½ or more
    predicts its label.

    Examples:
        >>> jcs.metrics.hamming_loss([[1, 0, 1, 0]], [[True, True, True, False]]).tolist()
        [0.25]
    """
    return _per_sample(_hamming, *_arguments(Y, predicted, "predicted"), ())


def example_f1(Y: Any, predicted: Any) -> Float[Array, "*batch"]:
    """2|ŷ ∩ y| / (|ŷ| + |y|), and 1 if both are empty. The arguments are those of `hamming_loss`.

    Examples:
        >>> jcs.metrics.example_f1([[1, 0, 0, 0]], [[1, 1, 1, 0]]).tolist()
        [0.5]
    """
    return _per_sample(_f1, *_arguments(Y, predicted, "predicted"), ())


def _require_same_shape(name: str, shape: Any, other_name: str, other: Any) -> None:
    if shape != other or not shape:
        raise ValueError(
            f"{name} has shape {shape}, but {other_name} has shape {other}. Pass vectors, or one "
            "sample a row, in one shape, and use jax.vmap for a stack of results."
        )


def _arguments(Y: Any, scores: Any, name: str) -> tuple[Matrix, Scores]:
    if isinstance(scores, Recovery):
        shape, dtype = (*scores.status.shape, scores.n), scores.values.dtype
    else:
        scores = as_array(scores, name)
        shape, dtype = scores.shape, scores.dtype
    Y = as_sparse(Y, dtype) if is_sparse(Y) else as_inexact(Y, "Y", dtype)
    require_real(Y.dtype, f"Y or {name}", "a label metric")
    _require_same_shape("Y", Y.shape, name, shape)
    if isinstance(scores, Recovery):
        return Y.astype(common_dtype(dtype)), scores
    scores = as_inexact(scores, name, *[Y.dtype] * (not jnp.issubdtype(dtype, jnp.floating)))
    return Y.astype(scores.dtype), scores


def _ranking_arguments(Y: Any, scores: Any, k: Any, max_k: Any) -> tuple[Matrix, Scores, Any]:
    require_scalar(k, "k")
    return *_arguments(Y, scores, "scores"), bounded_int(k, max_k, "k")


@jax.jit
def _relative_error(x: Array, estimate: Array) -> Array:
    error = norm(estimate - x)
    return error / jnp.where(error == 0, 1, norm(x))


@quick_jit
def _per_sample(metric: Callable[..., Array], Y: Matrix, scores: Scores, options: Any) -> Array:
    batch = Y.shape[:-1]

    def local(scores: Scores, Y: Matrix, options: Any, _: Any) -> Array:
        if isinstance(scores, Recovery):
            is_bad = is_fatal(scores.status) | jnp.isnan(scores.values).any(1)
        else:
            is_bad = jnp.isnan(_values(scores)).any(1)
        is_bad |= _count(Y, jnp.isnan(_values(Y))) > 0
        return jnp.where(is_bad, jnp.nan, metric(Y, scores, *options))

    if len(batch) != 1:
        Y, scores = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), (Y, scores))
    return on_row_shards(local, scores, Y, options, summary=False).reshape(batch)


def _values(M: Scores) -> Array:
    return M.values if isinstance(M, SparseMatrix | Recovery) else M


def _count(Y: Matrix, marks: Array) -> Array:
    """For each row of Y, the sum of `marks`, which has one entry for each stored value."""
    marks = marks.astype(Y.dtype)
    if isinstance(Y, SparseMatrix):
        return jnp.zeros((Y.shape[0], *marks.shape[1:]), Y.dtype).at[Y.rows].add(marks)
    return marks.sum(1)


def _hits(Y: Matrix, indices: Array) -> Bool[Array, "rows k"]:
    """Whether each index is a true label of its row. The index q pads, and is none."""
    if isinstance(Y, SparseMatrix):
        return _count(Y, (indices[Y.rows] == Y.cols[:, None]) & (Y.values > 0)[:, None]) > 0
    return jnp.take_along_axis(Y, indices, 1, mode="fill", fill_value=0) > 0


def _ranked_hits(Y: Matrix, scores: Scores, max_k: int) -> Bool[Array, "rows places"]:
    if not isinstance(scores, Recovery):
        return _hits(Y, top_k(_values(scores), min(max_k, Y.shape[1])))
    ranks = jnp.where(scores.indices < scores.n, -scores.values, jnp.inf)
    return _hits(Y, jax.lax.sort((ranks, scores.indices), num_keys=2)[1][:, :max_k])


def _in_top(k: Array, max_k: int, dtype: np.dtype) -> Float[Array, "1 max_k"]:
    """1 for each of the first k places, then 0; NaN if a traced k is out of range."""
    counts = (jnp.arange(max_k, dtype=k.dtype)[None] < k).astype(dtype)
    return jnp.where((k >= 1) & (k <= max_k), counts, jnp.nan)


def _gain(is_hit: Array, worth: Array) -> Array:
    return (is_hit.astype(worth.dtype) * worth[:, : is_hit.shape[1]]).sum(1)


def _precision(Y: Matrix, scores: Scores, k: Array, max_k: int) -> Array:
    worth = _in_top(k, max_k, Y.dtype)
    return _gain(_ranked_hits(Y, scores, max_k), worth) / worth.sum()


def _ndcg(Y: Matrix, scores: Scores, k: Array, max_k: int) -> Array:
    places = jnp.arange(1, max_k + 1, dtype=Y.dtype)[None]
    worth = _in_top(k, max_k, Y.dtype) / jnp.log2(1 + places)
    best = _gain(places <= _count(Y, _values(Y) > 0)[:, None], worth)
    return _gain(_ranked_hits(Y, scores, max_k), worth) * reciprocal(best)


def _overlap(Y: Matrix, predicted: Scores) -> tuple[Array, Array]:
    """|ŷ ∩ y| and |ŷ| + |y|."""
    is_true, is_chosen = _values(Y) > 0, _values(predicted) >= 0.5
    if isinstance(predicted, Recovery):
        both = (is_chosen & _hits(Y, predicted.indices)).sum(1, dtype=Y.dtype)
    else:
        at_labels = is_chosen[Y.rows, Y.cols] if isinstance(Y, SparseMatrix) else is_chosen
        both = _count(Y, is_true & at_labels)
    return both, _count(Y, is_true) + is_chosen.sum(1, dtype=Y.dtype)


def _hamming(Y: Matrix, predicted: Scores) -> Array:
    both, sizes = _overlap(Y, predicted)
    return (sizes - 2 * both) / Y.shape[1]


def _f1(Y: Matrix, predicted: Scores) -> Array:
    both, sizes = _overlap(Y, predicted)
    return jnp.where(sizes == 0, 1, 2 * both * reciprocal(sizes))
