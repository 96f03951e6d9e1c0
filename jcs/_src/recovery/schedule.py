"""Running a one-signal search over many signals, or many matrices, at the best speed.

A search has up to three stages: the shortcut, the search on the Gram matrix, and the search on the
atoms. Each takes only the signals that those before it left unsettled.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jcs._src.checks import is_complex
from jcs._src.kernels.loops import each, map_rows
from jcs._src.kernels.op import Op, mapped_first
from jcs._src.kernels.pursuit.plan import SearchSize
from jcs._src.kernels.select import by_magnitude, top_k
from jcs._src.linalg import power_of_two_scale, scale
from jcs._src.operators.hadamard import is_dyadic
from jcs._src.operators.stored import Dense
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.signal import Signal
from jcs._src.sharding import on_shards
from jcs._src.status import Status, flag, gravest

Rows = tuple[Array, Array, Array]  # y, k and level, with one signal a row
Stage = Callable[[Rows], SearchResult]

STAGES = 3


def search_all(
    algorithm: Algorithm, static: Any, arrays: Any, rows: Rows, stage: int | None, pending: Array
) -> SearchResult:
    """Searches every row with the operator `eqx.combine(arrays, static)`.

    It runs one `stage`, or else all. After the first, only the `pending` rows of the result count.
    """
    leaves, tree = jax.tree.flatten(arrays)
    A = eqx.combine(arrays, static)
    job = Job(algorithm, static, tree, A.shape, isinstance(A, Dense), stage, ())
    return _search_op(*leaves, *rows, pending, job=job)


class Job(NamedTuple):
    """What is static in a search. Its operands are the arrays of the operator, then the rows."""

    algorithm: Algorithm
    static: Any
    tree: Any  # of the operator's arrays
    shape: tuple[int, int]
    is_stored: bool
    stage: int | None
    stacks: tuple[tuple[bool, ...], ...]  # for each `vmap` over matrices, the operands that it maps


def _search(*operands: Array, job: Job, **_: Any) -> SearchResult:
    *leaves, y, k, level, pending = operands
    widths = job.algorithm.width, job.algorithm.usual_width(job.shape[0])
    size = SearchSize(*job.shape, *widths, k.shape[-1], job.is_stored)
    if not job.stacks:
        A = eqx.combine(job.tree.unflatten(leaves), job.static)
        stages = _stages(job.algorithm, A, y.dtype, size)
        return _run(stages, job.stage, (y, k, level), pending, size.signals_per_retry)
    cases, fixed = eqx.partition(operands, job.stacks[0])

    def one(case: Any) -> SearchResult:
        return _search(*eqx.combine(case, fixed), job=job._replace(stacks=job.stacks[1:]))

    count = size.matrices_per_chunk // math.prod(k.shape[1:-1])
    return map_rows(lambda block: each(one, block), cases, count)


def _search_mapped(operands: Any, axes: Any, *, job: Job) -> tuple[SearchResult, int]:
    is_mapped = (*(axis is not None for axis in axes[:-4]), True, True, True, True)
    cases, fixed = eqx.partition(tuple(operands), is_mapped)
    mapped = iter(mapped_first(jax.tree.leaves(cases), list(itertools.compress(axes, is_mapped))))
    cases = jax.tree.map(lambda _: next(mapped), cases)

    def local(cases: Any, fixed: Any, _: Any) -> SearchResult:
        operands = eqx.combine(cases, fixed)
        if job.stacks or any(is_mapped[:-4]):
            return _search_op(*operands, job=job._replace(stacks=(is_mapped, *job.stacks)))
        # With one matrix, `vmap` is just a larger batch: it shares the Gram matrix and the chunks.
        found = _search_op(*operands[:-4], *(lax.collapse(x, 0, 2) for x in cases[-4:]), job=job)
        return jax.tree.map(lambda x: x.reshape(*cases[-1].shape, *x.shape[1:]), found)

    return on_shards(local, cases, fixed, summary=False), 0


# As an `Op`, a search is traced for one kind of device alone.
_search_op = Op("search", _search)
_search_op.def_vmap(_search_mapped)


def _dictionary(algorithm: Algorithm, A: Any, dtype: DTypeLike, size: SearchSize) -> Dictionary:
    may_be_quick = algorithm.has_shortcut and not is_complex(dtype)
    wants_gram = algorithm.outlasts_shortcut and size.gram_pays
    if may_be_quick and is_dyadic(A) and size.suits_dyadic_tables and not wants_gram:
        return Dictionary.of_hadamard(A, dtype)
    is_quick = may_be_quick and size.suits_shortcuts
    has_gram = size.shortcuts_need_gram if is_quick else algorithm.uses_gram and size.gram_pays
    return dataclasses.replace(algorithm.dictionary(A, dtype, has_gram), has_shortcuts=is_quick)


def _stages(algorithm: Algorithm, A: Any, dtype: DTypeLike, size: SearchSize) -> list[Stage]:
    D = _dictionary(algorithm, A, dtype, size)
    is_quick, has_gram = D.has_shortcuts, D.gram is not None

    def stage(search: Any, D: Dictionary, is_denoised: bool, is_last: bool = False) -> Stage:
        one = functools.partial(_search_one, search, algorithm.width, D, is_denoised, is_last)
        count = size.signals_per_chunk(has_gram=D.gram is not None or D.has_shortcuts)
        return lambda rows: map_rows(lambda chunk: each(one, *chunk), rows, count)

    if algorithm.has_fallback:
        return [stage(algorithm.search, D, True), stage(algorithm.fallback, D, False, is_last=True)]
    stages = [stage(algorithm.shortcut, D, True)] if is_quick else []
    if has_gram and (not is_quick or algorithm.outlasts_shortcut):
        is_denoised = algorithm.is_certified or algorithm.ends_in_gram_set or is_quick
        stages.append(stage(algorithm.search, D, is_denoised))
    return [*stages, stage(algorithm.search, D.plain(), algorithm.is_certified, is_last=True)]


def _run(
    stages: list[Stage], only: int | None, rows: Rows, pending: Array, retried: int
) -> SearchResult:
    if only:
        shapes = jax.eval_shape(stages[0], rows)
        found = jax.tree.map(jnp.zeros_like, shapes)._replace(verdict=~pending)
        later = stages[only : only + 1]
    else:
        found, later = stages[0](rows), stages[1:] if only is None else []
    for stage in later:
        found = _retry(found, rows, stage, retried)
    return found


def _retry(found: SearchResult, rows: Rows, search: Stage, size: int) -> SearchResult:
    """Searches again, a few at a time, the rows that are not settled."""

    def step(state: tuple[SearchResult, Array]) -> tuple[SearchResult, Array]:
        found, pending = state
        if size == len(pending):
            return merged(pending, search(rows), found), jnp.zeros_like(pending)
        # Spare places repeat the first, so that no signal's answer depends on the others.
        chosen = top_k(pending.astype(jnp.float32), size)
        chosen = jnp.where(pending[chosen], chosen, chosen[0])
        again = search(jax.tree.map(lambda x: x[chosen], rows))
        found = jax.tree.map(lambda x, new: x.at[chosen].set(new), found, again)
        return found, pending.at[chosen].set(False)

    return lax.while_loop(lambda state: state[1].any(), step, (found, ~found.is_settled))[0]


def merged(is_new: Array, new: SearchResult, old: SearchResult) -> SearchResult:
    """The results for each signal, from one or the other."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_new, range(is_new.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, new, old)


def _search_one(
    search: Callable[[Signal, Array, Array], SearchResult],
    width: int,
    D: Dictionary,
    is_denoised: bool,
    is_last: bool,
    y: Array,
    k: Array,
    level: Array,
) -> SearchResult:
    """Searches at unit scale, then restores the scale and orders the answer."""
    size = power_of_two_scale(jnp.abs(y).max())
    signal = Signal.of(D, scale(y, 1 / size))
    found = search(signal, k, level / size)
    if not is_denoised:
        found = found.denoised(signal)

    values = scale(scale(found.values, D.inverse_norms(found.indices)), size)
    indices, values = by_magnitude(found.indices, values, width, D.n)
    is_bad = ~jnp.isfinite(signal.negligible + D.norms.sum())  # NaN in A or y reaches one of these
    overflows = ~jnp.isfinite(jnp.abs(values).sum())
    return found._replace(
        status=gravest(found.status, flag(is_bad | overflows, Status.NONFINITE)),
        indices=indices,
        values=values,
        residual_norm=found.residual_norm * size,
        penalty=None if found.penalty is None else found.penalty * size,
        verdict=found.is_settled | is_bad | is_last,
    )
