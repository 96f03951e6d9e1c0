"""Running a one-signal search over many signals, or many matrices, at the best speed.

A search has up to three stages: the shortcut, the search on the Gram matrix, and the search on the
atoms. Each takes only the signals that those before it left unsettled.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jcs._src.checks import is_complex
from jcs._src.kernels.pursuit.plan import SearchSize
from jcs._src.kernels.runtime.loops import each, map_rows
from jcs._src.kernels.runtime.op import Deferred, mapped_first
from jcs._src.kernels.select import top_k
from jcs._src.operators.hadamard import is_dyadic
from jcs._src.operators.stored import Dense
from jcs._src.recovery.core.arguments import Batch
from jcs._src.recovery.core.decoder import Decoder
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.short_columns import ShortColumns, Stage, may_be_short
from jcs._src.recovery.core.signal import SearchResult, Signal, merged
from jcs._src.sharding import on_shards

STAGES = 3


def search_all(
    static: Any, arrays: Any, rows: Batch, max_k: int, stage: int | None, pending: Array
) -> SearchResult:
    """Searches every row with the decoder and the operator `eqx.combine(arrays, static)`.

    It runs one `stage`, or else all. After the first, only the `pending` rows of the result count.
    """
    leaves, tree = jax.tree.flatten((arrays, rows, pending))
    decoder, A = eqx.combine(arrays, static)
    widths = decoder.width(max_k), decoder.usual_width(A.shape[0], max_k)
    channels = rows.y.shape[1] if decoder.has_channels else 1
    size = SearchSize(A.shape[0], A.shape[1], *widths, 0, isinstance(A, Dense), channels)
    shared = len(jax.tree.leaves(arrays))
    others, structure = jax.tree.flatten(static)  # as a module, a list inside would not hash
    job = Job((structure, tuple(others)), tree, shared, size, max_k, stage, ())
    return _search_op(*leaves, job=job)


class Job(NamedTuple):
    """What is static in a search. Its operands are the `shared` arrays, then the rows."""

    static: Any
    tree: Any  # of the operands
    shared: int
    size: SearchSize
    max_k: int
    stage: int | None
    stacks: tuple[tuple[bool, ...], ...]  # for each `vmap` over matrices, the operands that it maps


def _search(*operands: Array, job: Job, **_: Any) -> SearchResult:
    *cases_shape, signals = operands[-1].shape
    size = job.size._replace(signals=signals)
    if not job.stacks:
        arrays, rows, pending = job.tree.unflatten(operands)
        decoder, A = eqx.combine(arrays, jax.tree.unflatten(*job.static))
        stages = _stages(decoder, A, rows.y.dtype, size, job.max_k)
        return _run(stages, job.stage, rows, pending, size.signals_per_retry)
    cases, fixed = eqx.partition(operands, job.stacks[0])

    def one(case: Any) -> SearchResult:
        return _search(*eqx.combine(case, fixed), job=job._replace(stacks=job.stacks[1:]))

    count = size.matrices_per_chunk // math.prod(cases_shape[1:])
    return map_rows(lambda block: each(one, block), cases, count)


def _search_mapped(operands: Any, axes: Any, *, job: Job) -> tuple[SearchResult, int]:
    is_mapped = tuple(i >= job.shared or axis is not None for i, axis in enumerate(axes))
    cases, fixed = eqx.partition(tuple(operands), is_mapped)
    mapped = iter(mapped_first(jax.tree.leaves(cases), list(itertools.compress(axes, is_mapped))))
    cases = jax.tree.map(lambda _: next(mapped), cases)

    def local(cases: Any, fixed: Any, _: Any) -> SearchResult:
        operands = eqx.combine(cases, fixed)
        if job.stacks or any(is_mapped[: job.shared]):
            return _search_op(*operands, job=job._replace(stacks=(is_mapped, *job.stacks)))
        # With one matrix, `vmap` is just a larger batch: it shares the Gram matrix and the chunks.
        rows = (lax.collapse(x, 0, 2) for x in cases[job.shared :])
        found = _search_op(*operands[: job.shared], *rows, job=job)
        return jax.tree.map(lambda x: x.reshape(*cases[-1].shape, *x.shape[1:]), found)

    return on_shards(local, cases, fixed, summary=False), 0


# Deferred, a search is traced for one kind of device alone.
_search_op = Deferred("search", _search)
_search_op.def_vmap(_search_mapped)


def _dictionary(decoder: Decoder, A: Any, dtype: DTypeLike, size: SearchSize) -> Dictionary:
    may_be_quick = decoder._has_shortcut_on(A) and not is_complex(dtype)
    wants_gram = decoder.outlasts_shortcut and size.gram_pays
    if may_be_quick and is_dyadic(A) and size.suits_dyadic_tables and not wants_gram:
        return decoder.dictionary(A, dtype, False)._on_hadamard_tables()
    is_quick = may_be_quick and size.suits_shortcuts
    has_gram = size.shortcuts_need_gram if is_quick else decoder.uses_gram and size.gram_pays
    return dataclasses.replace(decoder.dictionary(A, dtype, has_gram), has_shortcuts=is_quick)


def _stages(
    decoder: Decoder, A: Any, dtype: DTypeLike, size: SearchSize, max_k: int
) -> list[Stage]:
    D = _dictionary(decoder, A, dtype, size)
    trusted = type(decoder).__module__.startswith("jcs._src.")
    short = ShortColumns.of(D) if decoder._may_rescale and may_be_short(A) else None

    def stage(search: Any, D: Dictionary, is_last: bool) -> Stage:
        on = functools.partial(stage_on, search, is_last)
        return on(D) if short is None else short.stage(on, D, is_last)

    def stage_on(search: Any, is_last: bool, D: Dictionary) -> Stage:
        def one(row: Batch) -> SearchResult:
            signal = Signal._of(D, row.y, row.noise, row.penalty, max_k)
            found = signal._restored(search(signal, row.k), row.k, size.width, trusted)
            return found._replace(is_settled=found.is_settled | is_last)

        count = size.signals_per_chunk(has_gram=D.gram is not None or D.has_shortcuts)
        return lambda rows: map_rows(lambda chunk: each(one, chunk), rows, count)

    searches = [(decoder.shortcut, D)] if D.has_shortcuts else []
    if type(decoder).fallback is not Decoder.fallback:
        searches += [(decoder.search, D), (decoder.fallback, D.plain())]
    elif D.gram is not None and (not D.has_shortcuts or decoder.outlasts_shortcut):
        searches += [(decoder.search, D), (decoder.search, D.plain())]
    else:
        searches += [(decoder.search, D.plain())]
    return [stage(*search, is_last=search is searches[-1]) for search in searches]


def _run(
    stages: list[Stage], only: int | None, rows: Batch, pending: Array, retried: int
) -> SearchResult:
    if only:
        shapes = jax.eval_shape(stages[0], rows)
        found = jax.tree.map(jnp.zeros_like, shapes)._replace(is_settled=~pending)
        later = stages[only : only + 1]
    else:
        found, later = stages[0](rows), stages[1:] if only is None else []
    for stage in later:
        found = _retry(found, rows, stage, retried)
    return found


def _retry(found: SearchResult, rows: Batch, search: Stage, size: int) -> SearchResult:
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
