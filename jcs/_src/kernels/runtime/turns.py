"""Costly work under `vmap`, which cases take in turns."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jcs._src.kernels.runtime.loops import map_rows
from jcs._src.kernels.runtime.op import Deferred
from jcs._src.kernels.runtime.target import Target

SMALL_WORK = 2**20  # operations, below which all cases go together on any device


def in_turns(fn: Callable[..., Any], operations: int, entries: int) -> Callable[..., Any]:
    """`fn`, of which one call takes so many operations at a time, on a temporary of `entries`.

    Under `vmap` a CPU takes one case at a time, so that only those which need the work pay for it.
    An accelerator takes as many as fill a block.
    """
    if operations <= SMALL_WORK:
        return fn
    wrapped = custom_vmap(fn)

    @wrapped.def_vmap
    def _(_: int, is_mapped: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        options = {"tree": tree, "is_mapped": tuple(jax.tree.leaves(is_mapped)), "entries": entries}
        results = turns_op(*leaves, alone=wrapped, together=fn, **options)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _take_turns(
    *leaves: Array,
    alone: Any,
    together: Any,
    tree: Any,
    is_mapped: Any,
    entries: int,
    target: Target,
) -> Any:
    cases, shared = eqx.partition(leaves, is_mapped)

    def call(fn: Any, case: Any) -> Any:
        return fn(*tree.unflatten(eqx.combine(case, shared)))

    if target.is_cpu:
        return lax.map(functools.partial(call, alone), cases)
    return map_rows(jax.vmap(functools.partial(call, together)), cases, target.rows(entries))


turns_op = Deferred("turns", _take_turns)
