"""Running a one-signal search over many signals, or many matrices, at the best speed."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.loops import each, map_rows
from jcs._src.kernels.op import Op, mapped_first
from jcs._src.kernels.pursuit.plan import SearchSize
from jcs._src.kernels.select import top_k
from jcs._src.linalg import power_of_two_scale, scale
from jcs._src.operators.stored import Dense
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.signal import Signal
from jcs._src.sharding import on_shards
from jcs._src.status import Status, flag, gravest, is_fatal

Rows = tuple[Array, Array, Array]  # y, k and level, with one signal a row


def search_all(algorithm: Algorithm, static: Any, arrays: Any, rows: Rows) -> SearchResult:
    """Searches every row with the operator `eqx.combine(arrays, static)`."""
    leaves, tree = jax.tree.flatten(arrays)
    A = eqx.combine(arrays, static)
    job = Job(algorithm, static, tree, A.shape, isinstance(A, Dense), ())
    return _search_op(*leaves, *rows, job=job)


class Job(NamedTuple):
    """What is static in a search. Its operands are the arrays of the operator, then the rows."""

    algorithm: Algorithm
    static: Any
    tree: Any  # of the operator's arrays
    shape: tuple[int, int]
    is_stored: bool
    stacks: tuple[tuple[bool, ...], ...]  # for each `vmap` over matrices, the operands that it maps


def _search(*operands: Array, job: Job, **_: Any) -> SearchResult:
    *leaves, y, k, level = operands
    size = SearchSize(*job.shape, job.algorithm.width, k.shape[-1], job.is_stored)
    if not job.stacks:
        A = eqx.combine(job.tree.unflatten(leaves), job.static)
        return _search_in_chunks(job.algorithm, A, (y, k, level), size)
    cases, fixed = eqx.partition(operands, job.stacks[0])

    def one(case: Any) -> SearchResult:
        return _search(*eqx.combine(case, fixed), job=job._replace(stacks=job.stacks[1:]))

    count = size.matrices_per_chunk // math.prod(k.shape[1:-1])
    return map_rows(lambda block: each(one, block), cases, count)


def _search_mapped(operands: Any, axes: Any, *, job: Job) -> tuple[SearchResult, int]:
    is_mapped = (*(axis is not None for axis in axes[:-3]), True, True, True)
    cases, fixed = eqx.partition(tuple(operands), is_mapped)
    mapped = iter(mapped_first(jax.tree.leaves(cases), list(itertools.compress(axes, is_mapped))))
    cases = jax.tree.map(lambda _: next(mapped), cases)

    def local(cases: Any, fixed: Any, _: Any) -> SearchResult:
        operands = eqx.combine(cases, fixed)
        if job.stacks or any(is_mapped[:-3]):
            return _search_op(*operands, job=job._replace(stacks=(is_mapped, *job.stacks)))
        # With one matrix, `vmap` is just a larger batch: it shares the Gram matrix and the chunks.
        found = _search_op(*operands[:-3], *(lax.collapse(x, 0, 2) for x in cases[-3:]), job=job)
        return jax.tree.map(lambda x: x.reshape(*cases[-1].shape, *x.shape[1:]), found)

    return on_shards(local, cases, fixed, summary=False), 0


# As an `Op`, a search is traced for one kind of device alone.
_search_op = Op("search", _search)
_search_op.def_vmap(_search_mapped)


def _search_in_chunks(algorithm: Algorithm, A: Any, rows: Rows, size: SearchSize) -> SearchResult:
    D = algorithm.dictionary(A, rows[0].dtype, size.gram_pays)

    def search(D: Dictionary, rows: Rows) -> SearchResult:
        one = functools.partial(_search_one, algorithm, D)
        count = size.signals_per_chunk(has_gram=D.gram is not None)
        return map_rows(lambda chunk: each(one, *chunk), rows, count)

    found = search(D, rows)
    if D.gram is not None and algorithm.stops_short_on_gram:
        again = functools.partial(search, D.without_gram())
        found = _retry(found, rows, again, size.signals_per_retry)
    return found


def _retry(
    found: SearchResult, rows: Rows, search: Callable[[Rows], SearchResult], size: int
) -> SearchResult:
    """Searches again, a few at a time, the rows that stopped short."""
    pending = (found.status != Status.OK.value) & ~is_fatal(found.status)

    def step(state: tuple[SearchResult, Array]) -> tuple[SearchResult, Array]:
        found, pending = state
        chosen = top_k(pending.astype(jnp.float32), size)
        again = search(jax.tree.map(lambda x: x[chosen], rows))
        found = jax.tree.map(lambda x, new: x.at[chosen].set(new), found, again)
        return found, pending.at[chosen].set(False)

    return lax.while_loop(lambda state: state[1].any(), step, (found, pending))[0]


def _search_one(
    algorithm: Algorithm, D: Dictionary, y: Array, k: Array, level: Array
) -> SearchResult:
    """Searches at unit scale, then restores the scale and orders the answer."""
    size = power_of_two_scale(jnp.abs(y).max())
    signal = Signal.of(D, scale(y, 1 / size))
    found = algorithm.search(signal, k, level / size)
    if not (algorithm.is_certified or (algorithm.ends_in_gram_set and D.gram is not None)):
        found = found.denoised(signal)

    is_zero = (found.values == 0) | (found.indices >= D.n)
    values = scale(scale(found.values, D.inverse_norms(found.indices)), size)
    room = [(0, 0)] * (values.ndim - 1) + [(0, max(algorithm.width - values.shape[-1], 0))]
    values = jnp.pad(jnp.where(is_zero, 0, values), room)
    indices = jnp.pad(jnp.where(is_zero, D.n, found.indices), room, constant_values=D.n)
    order = top_k(jnp.abs(values), algorithm.width)
    # NaN in A or y reaches one of these, and so does overflow in the answer.
    is_finite = jnp.isfinite(signal.negligible + D.norms.sum() + jnp.abs(values).sum())
    return found._replace(
        status=gravest(found.status, flag(~is_finite, Status.NONFINITE)),
        indices=jnp.take_along_axis(indices, order, axis=-1, mode="clip"),
        values=jnp.take_along_axis(values, order, axis=-1, mode="clip"),
        residual_norm=found.residual_norm * size,
        penalty=None if found.penalty is None else found.penalty * size,
    )
