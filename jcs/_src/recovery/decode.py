"""What all decoders share: batches, scaling, statuses, and derivatives on the support found."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.eager import is_eager, quick_jit
from jcs._src.kernels.loops import each
from jcs._src.operators.base import Operator
from jcs._src.operators.hadamard import is_dyadic
from jcs._src.operators.stored import Dense
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.arguments import DecodingProblem
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.schedule import STAGES, merged, search_all
from jcs._src.recovery.signal import Flag
from jcs._src.sharding import on_shards
from jcs._src.status import Status, flag, gravest, is_fatal


def decode(algorithm: Algorithm, problem: DecodingProblem) -> Recovery:
    return Recovery(*solve(algorithm, problem)[:5], n=problem.A.shape[1])


def solve(algorithm: Algorithm, problem: DecodingProblem) -> SearchResult:
    """Runs `algorithm` on every signal. An eager call compiles a stage only once it is needed."""
    if not is_eager(problem):
        return _solve(algorithm, problem, None, None)[0]
    found, is_done = _solve(algorithm, problem, 0, None)
    for stage in range(1, STAGES):
        if not is_done:
            found, is_done = _solve(algorithm, problem, stage, found)
    return found


def _entries_without_a_table(algorithm: Algorithm, problem: DecodingProblem, *_: Any) -> int:
    m, n = problem.A.shape
    has_table = isinstance(problem.A, Dense) or (algorithm.has_shortcut and is_dyadic(problem.A))
    return 0 if has_table else problem.y.size // m * n


@functools.partial(quick_jit, entries=_entries_without_a_table)
def _solve(
    algorithm: Algorithm, problem: DecodingProblem, stage: int | None, earlier: SearchResult | None
) -> tuple[SearchResult, Flag]:
    """Searches each signal on the device that holds it, and says whether all are settled."""
    pending = jnp.bool_(True) if earlier is None else ~earlier.is_settled
    *batch, m = problem.y.shape
    options = [
        jnp.broadcast_to(option, batch).ravel()
        for option in (problem.k, problem.level, problem.level_is_valid, pending)
    ]
    found = on_shards(
        lambda rows, A, _: _solve_rows(algorithm, stage, problem.max_k, A, *rows),
        (problem.y.reshape(-1, m), *options),
        problem.A,
        summary=False,
    )
    found = jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)
    found = found if earlier is None else merged(pending, found, earlier)
    return found, jnp.all(found.is_settled)


def _solve_rows(
    algorithm: Algorithm, stage: int | None, max_k: int, A: Operator, *rows: Array
) -> SearchResult:
    y, k, level, valid, pending = rows
    valid &= (k >= 0) & (k <= max_k)
    k, level = jnp.where(valid, k, 0), jnp.where(valid, level, 0)
    arrays, static = eqx.partition(A, eqx.is_array)
    found = search_all(
        algorithm, static, *lax.stop_gradient((arrays, (y, k, level))), stage, pending
    )
    is_settled = found.is_settled | ~valid
    status = gravest(found.status, flag(~valid, Status.INVALID_ARGUMENT))

    # A bad signal counts as zero from here on, so that it cannot spoil the gradient of A.
    blank = functools.partial(_replace, is_fatal(status))
    found = jax.tree.map(lambda x: blank(0, x), found._replace(verdict=None))._replace(
        indices=blank(A.shape[1], found.indices)
    )
    values, residual_norm, penalty = _differentiable(
        algorithm, static, arrays, blank(0, y), level, found
    )
    return SearchResult(
        found.indices,
        blank(jnp.nan, values),
        blank(jnp.nan, residual_norm),
        found.steps,
        status,
        None if penalty is None else blank(jnp.nan, penalty),
        verdict=is_settled,
    )


def _replace(rows: Array, filler: float, x: Array) -> Array:
    return jnp.where(jnp.expand_dims(rows, range(1, x.ndim)), filler, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    algorithm: Algorithm, static: Any, arrays: Any, y: Array, level: Array, found: SearchResult
) -> Any:
    """What was found, with the derivative of the algorithm's equations.

    A support is locally constant, so this is the exact derivative almost everywhere, and reverse
    mode never meets the search's loops.
    """
    return found.values, found.residual_norm, found.penalty


@_differentiable.defjvp
def _derivative(algorithm: Algorithm, static: Any, primals: Any, tangents: Any) -> Any:
    def equations(arrays: Any, y: Array, level: Array) -> Any:
        A = eqx.combine(arrays, static)
        return each(functools.partial(algorithm.equations, A), y, level, primals[3])

    with jax.default_matmul_precision("highest"):  # for the products inside JAX's own rules
        _, derivative = jax.jvp(equations, primals[:3], tangents[:3])
    return _differentiable(algorithm, static, *primals), derivative
