"""The sparse product in plain XLA.

A row may have millions of entries, and a sum taken one term at a time then loses digits in
proportion. So both methods here add long rows in several stages.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int32

from jcs._src.kernels.runtime.loops import fold_rows, map_rows, rows_per_block
from jcs._src.kernels.runtime.target import Budget, Target, by_target
from jcs._src.linalg import next_power_of_two, scale

Indices = Int32[Array, " entries"]
Entries = tuple[Indices, Indices, Inexact[Array, " entries"]]  # rows, columns and values
Terms = Callable[[Array, Array], Array]  # from columns and values, to the rows that they add

SHORT_SUM = 1024  # so many terms may be added one at a time
LONGEST_RUN = 16


def times(rows: Array, cols: Array, values: Array, W: Array, *, height: int, **_: Target) -> Array:
    def rows_of(indices: Array) -> Array:
        return W.at[indices].get(mode="promise_in_bounds")

    return times_rows((rows, cols, values), rows_of, (height, W.shape[1]), W.dtype)


def times_rows(
    entries: Entries, rows_of: Callable[[Array], Array], shape: tuple[int, int], dtype: DTypeLike
) -> Inexact[Array, "rows width"]:
    """The product with W, where `rows_of(indices)` gives rows of W, which need not exist whole."""

    def terms(cols: Array, values: Array) -> Array:
        return scale(rows_of(cols).astype(dtype), values, axis=0)

    zeros = jnp.zeros(shape, dtype)
    if not (len(entries[0]) and zeros.size):
        return zeros
    return by_target(
        lambda target: _by_scattering if target.is_cpu else _by_gathering,
        lambda method: method(zeros, entries, terms),
    )


def _by_scattering(zeros: Array, entries: Entries, terms: Terms) -> Array:
    """Adds each term where it belongs. A long row is dealt out over spare rows, summed last."""
    (height, width), rows = zeros.shape, entries[0]

    def add(total: Array, chunk: Entries) -> Array:
        # Apart, the gather runs on every core; fused into the scatter, it would run on one.
        added = lax.optimization_barrier(terms(*chunk[1:]))
        return total.at[chunk[0]].add(added, mode="promise_in_bounds")

    size = rows_per_block(width, Budget.CHUNK)
    if len(rows) <= SHORT_SUM:
        return fold_rows(add, zeros, entries, size)
    limit = max(SHORT_SUM, math.isqrt(len(rows)))
    spare = _lengths(rows, height) // limit
    ends = jnp.cumsum(spare)

    def dealt() -> Array:
        # Hashed, since the entries of a row may recur with any period.
        luck = jnp.arange(len(rows), dtype=jnp.uint32) * jnp.uint32(0x9E3779B1) >> 8
        turn = luck.astype(jnp.int32) % (spare[rows] + 1)
        return jnp.where(turn == 0, rows, height + ends[rows] - turn)

    places = lax.cond(ends[-1] > 0, dealt, lambda: rows)
    total = jnp.pad(zeros, [(0, len(rows) // limit), (0, 0)])
    total = fold_rows(add, total, (places, *entries[1:]), size)
    return total[:height].at[_owners(ends, len(total) - height)].add(total[height:], mode="drop")


def _by_gathering(zeros: Array, entries: Entries, terms: Terms) -> Array:
    """Sums short runs of each row, then runs of those sums, until one is left for each row.

    It scatters no floats, which is slow on a TPU, and on a GPU differs from call to call.
    """
    height, width = zeros.shape
    # The first runs are short beside a typical row, since the last of each row is padded.
    run = min(max(next_power_of_two(len(entries[0]) // height) // 8, 2), LONGEST_RUN)

    def add(total: Array, chunk: Entries) -> Array:
        rows, cols, values = chunk
        order = jnp.arange(len(rows), dtype=jnp.int32)
        is_sorted = (rows[1:] >= rows[:-1]).all()
        order = lax.cond(is_sorted, lambda: order, lambda: lax.sort_key_val(rows, order)[1])
        cols, values, lengths = cols[order], values[order], _lengths(rows, height)
        first = _sum_runs(lambda i: terms(cols[i], values[i]), lengths, len(rows), run, width)

        def shortened(state: tuple[Array, Array], size: int | None = None) -> tuple[Array, Array]:
            sums, lengths = state
            return _sum_runs(lambda i: sums[i], lengths, len(sums), LONGEST_RUN, width, size)

        def if_needed(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            again = functools.partial(shortened, size=len(state[0]))
            return lax.cond(state[1].max() > 1, again, lambda state: state, state)

        stages = math.ceil(math.log(max(len(rows) / run, 1), LONGEST_RUN))
        sums, lengths = lax.fori_loop(1, stages, if_needed, shortened(first))
        return total + jnp.where(lengths[:, None] > 0, sums[jnp.cumsum(lengths) - lengths], 0)

    return fold_rows(add, zeros, entries, lambda target: run * target.rows(width))


def _sum_runs(
    terms_at: Callable[[Array], Array],
    lengths: Int32[Array, " rows"],
    count: int,
    run: int,
    width: int,
    size: int | None = None,
) -> tuple[Inexact[Array, "size width"], Int32[Array, " rows"]]:
    """The sums of each row's runs of terms, in order, and how many runs each row has.

    The rows have `lengths` terms, which follow each other and are at most `count` in all.
    """
    runs = -(-lengths // run)
    ends, run_ends = jnp.cumsum(lengths), jnp.cumsum(runs)
    size = size or min(count, count // run + len(lengths))
    row = jnp.minimum(_owners(run_ends, size), len(lengths) - 1)
    place = jnp.arange(size, dtype=jnp.int32) - (run_ends - runs)[row]
    starts = (ends - lengths)[row] + run * jnp.minimum(place, runs[row])

    def total(bounds: tuple[Array, Array]) -> Array:
        index = bounds[0][:, None] + jnp.arange(run, dtype=jnp.int32)[None]
        is_inside = index < bounds[1][:, None]
        found = terms_at(jnp.where(is_inside, index, 0).ravel()).reshape(*index.shape, width)
        return jnp.where(is_inside[..., None], found, 0).sum(1)

    return map_rows(total, (starts, ends[row]), rows_per_block(run * width)), runs


def _lengths(rows: Indices, height: int) -> Int32[Array, " height"]:
    return jnp.zeros(height, jnp.int32).at[rows].add(1, mode="drop")


def _owners(ends: Int32[Array, " rows"], size: int) -> Int32[Array, " size"]:
    """For each of `size` places, the row whose share holds it, given where each share ends."""
    return jnp.cumsum(_lengths(ends, size))
