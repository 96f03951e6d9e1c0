"""Letting the native kernel take the ordinary first steps of a search on the Gram matrix.

The search in JAX goes on from wherever the kernel stops, and decides every unusual case and
status. Where there is no kernel, the head start is simply no steps long.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.checks import is_complex
from jcs._src.native.primitive import define_head_start
from jcs._src.recovery.span import GramSpan, Index, Scalar, Signal, Span


def head_start(
    signal: Signal,
    empty: Span,
    k: Index,
    weights: Array | None = None,
    penalty: Array | None = None,
) -> tuple[Span, Float[Array, " w"], Scalar]:
    """The span after up to k steps of OMP; or, given `weights`, of the path from `penalty`.

    Also returned are the path's pull and penalty.
    """
    penalty = signal.negligible if penalty is None else penalty
    if not isinstance(empty, GramSpan) or is_complex(signal.y.dtype):
        return empty, jnp.zeros_like(empty.coordinates), penalty
    *span, pull, reached = _head_start_p.bind(
        signal.D.gram,
        signal.D.norms if weights is None else weights,
        *(signal.correlations, signal.negligible, penalty, k),
        width=len(empty.indices),
        lasso=weights is not None,
        limit=empty.limit,
    )
    return GramSpan(*span, n=empty.n), pull, reached


def _no_steps(gram: Array, _: Array, *signals: Array, width: int, **__: Any) -> list[Array]:
    penalty = signals[2]
    zeros = jnp.zeros((*penalty.shape, width), penalty.dtype)
    indices = jnp.full(zeros.shape, gram.shape[-1], jnp.int32)
    return [indices, jnp.zeros((*zeros.shape, width), zeros.dtype), zeros, zeros, penalty]


def _types(*operands: Any, width: int, **_: Any) -> list[Any]:
    penalty = operands[4]
    vector = penalty.update(shape=(*penalty.shape, width), sharding=None, weak_type=False)
    matrix = vector.update(shape=(*vector.shape, width), sharding=None)
    return [vector.update(dtype=jnp.dtype(jnp.int32)), matrix, vector, vector, penalty]


_head_start_p = define_head_start("jcs_head_start", _no_steps, shared=2)
_head_start_p.def_abstract_eval(_types)
