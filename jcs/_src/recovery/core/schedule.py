"""Planning a search and running it, for many signals or many matrices, once the device is known."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jcs._src.kernels.runtime.loops import each, map_rows
from jcs._src.kernels.runtime.machine import machine
from jcs._src.kernels.runtime.op import Deferred, mapped_first
from jcs._src.planning.choice import choose
from jcs._src.planning.costs import estimate
from jcs._src.planning.runner import RowStage, on_rows
from jcs._src.recovery.core.arguments import Batch
from jcs._src.recovery.core.decoder import Decoder, Stage, Task
from jcs._src.recovery.core.signal import SearchResult
from jcs._src.recovery.core.stages import stage_of
from jcs._src.recovery.core.workload import workload
from jcs._src.sharding import on_shards


class Request(NamedTuple):
    """The largest k, the `method=` given, and the one stage to run, or None for all."""

    max_k: int
    method: str
    stage: int | None


def search_all(
    static: Any, arrays: Any, rows: Batch, request: Request, pending: Array
) -> SearchResult:
    """Searches every row with the decoder and the operator `eqx.combine(arrays, static)`.

    After the first stage, only the `pending` rows of the result count.
    """
    leaves, tree = jax.tree.flatten((arrays, rows, pending))
    shared = len(jax.tree.leaves(arrays))
    others, structure = jax.tree.flatten(static)  # as a module, a list inside would not hash
    job = Job((structure, tuple(others)), tree, shared, request, ())
    return _search_op(*leaves, job=job)


class Job(NamedTuple):
    """What is static in a search. Its operands are the `shared` arrays, then the rows."""

    static: Any
    tree: Any  # of the operands
    shared: int
    request: Request
    stacks: tuple[tuple[bool, ...], ...]  # for each `vmap` over matrices, the operands that it maps


def _search(*operands: Array, job: Job, **_: Any) -> SearchResult:
    if not job.stacks:
        decoder, task, names = _planned(operands, job)
        stages = [_stage(decoder, name, task._replace(is_last=name == names[-1])) for name in names]
        return on_rows(stages, job.request.stage, *job.tree.unflatten(operands)[1:])
    cases, fixed = eqx.partition(operands, job.stacks[0])

    def one(case: Any) -> SearchResult:
        return _search(*eqx.combine(case, fixed), job=job._replace(stacks=job.stacks[1:]))

    count = _matrices_per_chunk(operands, job) // math.prod(operands[-1].shape[1:-1])
    return map_rows(lambda block: each(one, block), cases, count)


def _planned(operands: Sequence[Array], job: Job) -> tuple[Decoder, Task, tuple[str, ...]]:
    arrays, rows, _ = job.tree.unflatten(operands)
    decoder, A = eqx.combine(arrays, jax.tree.unflatten(*job.static))
    max_k, method, _ = job.request
    work = workload(decoder, A, rows.y, len(rows.y), max_k)
    return decoder, Task(A, rows.y.dtype, max_k, work), choose(work, machine(), method).stages


def _matrices_per_chunk(operands: Sequence[Array], job: Job) -> int:
    def of_one_case(*operands: Array) -> Array:
        _, task, names = _planned(operands, job)
        memory = max(estimate(name, task.work, machine()).memory for name in names)
        return jnp.empty(task.chunks.matrices_per_chunk(memory))

    depths = map(sum, zip(*job.stacks, strict=True))
    case = (
        jax.ShapeDtypeStruct(x.shape[d:], x.dtype) for x, d in zip(operands, depths, strict=True)
    )
    return jax.eval_shape(of_one_case, *case).size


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


def _stage(decoder: Decoder, method: str, task: Task) -> RowStage:
    def prepare() -> Stage:
        search = stage_of(decoder, method, task)
        return (lambda rows: _settled(search(rows))) if task.is_last else search

    return RowStage(prepare, task.chunks.signals_per_retry)


def _settled(found: SearchResult) -> SearchResult:
    return found._replace(is_settled=jnp.ones_like(found.is_settled))
