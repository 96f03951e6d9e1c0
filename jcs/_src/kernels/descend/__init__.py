"""The real lasso on a stored matrix, by working sets (Massias, Gramfort and Salmon 2018).

`descend(matrix, weights, y, penalties, width=, max_rounds=, nonnegative=, may_iterate=, rtol=,
whole_gram=)` proposes an answer for each row of y, with the evidence to judge it by. The matrix is
one dense array, or the rows, columns and values of a sparse one. Answers are exact to rounding, but
with `may_iterate` a sparse matrix or a large support gets coordinate descent, down to a relative
duality gap of `rtol`. Its sets change size as it goes, so only a CPU proposes anything.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.runtime.op import Op, rows_like


class Evidence(NamedTuple):
    """What a duality gap needs, from a fresh residual r, for y divided by a power of two."""

    size: Float[Array, " rows"]  # ‖y‖
    loss: Float[Array, " rows"]  # ½‖r‖²
    cost: Float[Array, " rows"]  # λ·Σ wⱼ|xⱼ|
    slackness: Float[
        Array, " rows"
    ]  # Σ |λwⱼ|xⱼ| − xⱼ⟨aⱼ, r⟩|, and the price of any rounding forgiven
    overshoot: Float[Array, " rows"]  # r over this is feasible; it is infinite for no proposal


class Proposal(NamedTuple):
    indices: Int32[Array, "rows width"]
    values: Float[Array, "rows width"]  # the largest first
    residual_norm: Float[Array, " rows"]
    rounds: Int32[Array, " rows"]
    evidence: Evidence


def descend(matrix: tuple[Array, ...], *operands: Array, **options: Any) -> Proposal:
    *found, evidence = descend_op(*matrix, *operands, **options)
    return Proposal._make((*found, Evidence(*evidence.T)))


def _results(*operands: Any, width: int, **_: Any) -> Any:
    y = operands[-2]
    support = rows_like(y, width, dtype=np.int32), rows_like(y, width)
    return *support, rows_like(y), rows_like(y, dtype=np.int32), rows_like(y, len(Evidence._fields))


def _no_proposal(*operands: Array, width: int, **_: Any) -> Any:
    fillers = len(operands[-3]), 0, 0, 0, jnp.array([0, 0, 0, 0, jnp.inf])
    pairs = zip(_results(*operands, width=width), fillers, strict=True)
    return tuple(jnp.full(like.shape, filler, like.dtype) for like, filler in pairs)


def _in_turn(operands: Any, axes: Any, **options: Any) -> tuple[Any, int]:
    mapped = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }

    def one(case: dict[int, Array]) -> Any:
        return descend_op(*(case.get(i, x) for i, x in enumerate(operands)), **options)

    return lax.map(one, mapped), 0


descend_op = Op("descend", _no_proposal, results=_results)
descend_op.def_vmap(_in_turn)
descend_op.implement("cpu")
