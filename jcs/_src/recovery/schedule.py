"""Running a one-signal search over many signals, or many matrices, at the best speed."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jcs._src.batching import BLOCK_ENTRIES, map_rows, rows_per_block
from jcs._src.linalg import scale, top_k, unit
from jcs._src.recovery.algorithm import Algorithm, Found
from jcs._src.recovery.dictionary import Dictionary
from jcs._src.recovery.span import Signal
from jcs._src.sharding import on_shards
from jcs._src.status import Status, flag, gravest, is_fatal

Rows = tuple[Array, Array, Array]  # y, k and level, with one signal a row


def each(fn: Callable[..., Any], *rows: Any) -> Any:
    """`vmap(fn)(*rows)`. A lone row skips `vmap`, under which loops copy their state every step."""
    if len(jax.tree.leaves(rows)[0]) != 1:
        return jax.vmap(fn)(*rows)
    return jax.tree.map(lambda x: x[None], fn(*jax.tree.map(lambda x: x[0], rows)))


def search_all(algorithm: Algorithm, static: Any, arrays: Any, rows: Rows) -> Found:
    """Searches every row with the operator `eqx.combine(arrays, static)`."""

    @custom_vmap
    def search(arrays: Any, rows: Rows) -> Found:
        return _search_in_chunks(algorithm, eqx.combine(arrays, static), rows)

    @search.def_vmap
    def _(size: int, is_batched: Any, arrays: Any, rows: Rows) -> tuple[Found, Any]:
        rows = jax.tree.map(
            lambda x, batched: x if batched else jnp.broadcast_to(x, (size, *x.shape)),
            rows,
            is_batched[1],
        )
        varying, fixed = eqx.partition(arrays, is_batched[0])
        local = over_matrices if jax.tree.leaves(varying) else over_signals
        found = on_shards(local, (varying, rows), fixed, summary=False)
        return found, jax.tree.map(lambda _: True, found)

    def over_signals(cases: Any, arrays: Any, _: Any) -> Found:
        # With one matrix, `vmap` is just a larger batch: it shares the Gram matrix and the chunks.
        rows = cases[1]
        found = search(arrays, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows))
        return jax.tree.map(lambda x: x.reshape(*rows[0].shape[:2], *x.shape[1:]), found)

    def over_matrices(cases: Any, fixed: Any, _: Any) -> Found:
        def one(varying: Any, rows: Rows) -> Found:
            return _search_in_chunks(algorithm, eqx.combine(varying, fixed, static), rows)

        # On a CPU, one matrix at a time stays in cache, and no case waits for a slower one.
        size = 1 if jax.default_backend() == "cpu" else len(cases[1][0])
        return map_rows(lambda block: each(one, *block), cases, size)

    return search(arrays, rows)


def _search_in_chunks(algorithm: Algorithm, A: Any, rows: Rows) -> Found:
    D = algorithm.dictionary(A, rows[0].dtype, len(rows[0]))

    def search(D: Dictionary, rows: Rows) -> Found:
        one = functools.partial(_search_one, algorithm, D)
        return map_rows(lambda chunk: each(one, *chunk), rows, _chunk_size(algorithm, D))

    found = search(D, rows)
    if D.gram is not None:
        found = _retry(found, rows, functools.partial(search, D.without_gram()))
    return found


def _chunk_size(algorithm: Algorithm, D: Dictionary) -> int:
    """How many signals to search side by side."""
    m, n = D.operator.shape
    if D.gram is not None:
        return rows_per_block(n, 2**18)
    entries = BLOCK_ENTRIES
    if jax.default_backend() == "cpu":
        # A chunk should stay in cache, unless each step must read a larger matrix anyway.
        entries = max(2**20, 0 if D.table is None else min(D.table.size, 2 * BLOCK_ENTRIES))
    return rows_per_block(n + m * min(algorithm.width, m), entries)


def _retry(found: Found, rows: Rows, search: Callable[[Rows], Found]) -> Found:
    """Searches again, a few at a time, the rows that stopped short."""
    pending = (found.status != Status.OK.value) & ~is_fatal(found.status)
    size = min(len(pending), 32)

    def step(state: tuple[Found, Array]) -> tuple[Found, Array]:
        found, pending = state
        chosen = top_k(pending.astype(jnp.float32), size)
        again = search(jax.tree.map(lambda x: x[chosen], rows))
        found = jax.tree.map(lambda x, new: x.at[chosen].set(new), found, again)
        return found, pending.at[chosen].set(False)

    return lax.while_loop(lambda state: state[1].any(), step, (found, pending))[0]


def _search_one(algorithm: Algorithm, D: Dictionary, y: Array, k: Array, level: Array) -> Found:
    """Searches at unit scale, then restores the scale and orders the answer."""
    size = unit(jnp.abs(y).max())
    signal = Signal.of(D, scale(y, 1 / size))
    found = algorithm.search(signal, k, level / size)

    is_zero = (jnp.abs(found.values) <= signal.negligible) | (found.indices >= D.n)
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
