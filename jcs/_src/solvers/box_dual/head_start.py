"""Letting the native kernel propose a solution for a sparse X, by coordinate ascent on the dual.

The ascent in JAX starts there, and alone gives the bounds and so the status. Where there is no
kernel, the proposal is zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jcs._src.native.primitive import define_head_start
from jcs._src.solvers.box_dual.problem import Problem
from jcs._src.sparse import SparseMatrix


class Proposal(NamedTuple):
    theta: Float[Array, " rows"]
    w: Float[Array, " p"]  # Xᵀθ, summed in float64
    b: Float[Array, ""]
    steps: Int32[Array, ""]  # the work done, in passes over the rows


def head_start(X: SparseMatrix, problem: Problem, rtol: Array, max_steps: int) -> Proposal:
    """Aims at half of `rtol`, which leaves the rest for rounding the answer."""
    # A hinge asks for a little more margin, or rounding would cost C for each row that lies on it.
    margin = jnp.minimum(rtol / 8, 16 * jnp.finfo(rtol.dtype).eps)
    epsilon = problem.epsilon - margin if len(problem.signs) == 1 else problem.epsilon
    operands = X.rows, X.cols, X.values, problem.targets, *problem.box(), epsilon, rtol / 2
    options = {"width": X.shape[1], "max_steps": max_steps, "intercept": problem.intercept}
    return Proposal(*_ascent_p.bind(*operands, **options))


def _no_steps(*operands: Array, width: int, **_: Any) -> list[Array]:
    theta, b = jnp.zeros_like(operands[3]), jnp.zeros_like(operands[6])
    return [theta, jnp.zeros((*b.shape, width), b.dtype), b, b.astype(jnp.int32)]


def _types(*operands: Any, width: int, **_: Any) -> list[Any]:
    theta, b = operands[3], operands[6]
    w = b.update(shape=(*b.shape, width), sharding=None)
    return [theta, w, b, b.update(dtype=jnp.dtype(jnp.int32))]


_ascent_p = define_head_start("jcs_coordinate_ascent", _no_steps, shared=3)
_ascent_p.def_abstract_eval(_types)
