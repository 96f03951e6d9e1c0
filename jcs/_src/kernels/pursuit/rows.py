"""Combining a few rows of a table, which is most of the work of a step on a Gram matrix."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int32

from jcs._src.kernels.runtime.target import Target, current
from jcs._src.kernels.select import take
from jcs._src.linalg import matmul

# A v5e does about this many multiplications at full precision while it gathers one entry.
TPU_PRODUCTS_PER_GATHER = 256
UNROLLED = 48  # the most rows whose sum is written out in one piece


def rows_held(n: int) -> int:
    """How many fetched rows of the Gram matrix a CPU keeps: more, if that is a good share of n."""
    return (2**28 if n <= 2**15 else 2**26) // n


def combine_rows(
    table: Inexact[Array, "n width"], indices: Int32[Array, " w"], weights: Inexact[Array, " w"]
) -> Inexact[Array, " width"]:
    """Σ weights[i] · table[indices[i]]. An index of n stands for no row, and has weight zero."""
    n = len(table)
    if current().name != "tpu" and len(indices) > UNROLLED:
        return _in_runs(table, indices, weights)
    rows = jnp.minimum(indices, n - 1)
    if current().name != "tpu":  # Written out, the sum compiles to a single pass.
        rows = lax.optimization_barrier(rows)
        terms = (weights[i] * take(table, rows[i : i + 1])[0] for i in range(len(weights)))
        # The select keeps XLA from moving the sum away from its gathers, into a reduction.
        return jnp.where((indices < n).any(), functools.reduce(jnp.add, terms), 0)
    if rows_written_out(current(), n, len(rows)):
        return (weights[:, None] * take(table, rows)).sum(0)
    is_chosen = indices[:, None] == jnp.arange(n, dtype=indices.dtype)[None]
    return matmul(jnp.where(is_chosen, weights[:, None], 0).sum(0), table)


def _in_runs(table: Array, indices: Array, weights: Array, run: int = 16) -> Array:
    """`combine_rows` by a loop, so that the program does not grow with the rows."""
    spare = 0, -len(indices) % run
    runs = jnp.pad(indices, spare, constant_values=len(table)), jnp.pad(weights, spare)

    def add(total: Array, some: tuple[Array, ...]) -> tuple[Array, None]:
        return total + combine_rows(table, *some), None

    zeros = jnp.zeros(table.shape[1], jnp.result_type(table, weights))
    return lax.scan(add, zeros, tuple(x.reshape(-1, run) for x in runs))[0]


def rows_written_out(target: Target, n: int, count: int) -> int:
    """How many of `count` rows `combine_rows` holds in memory at once."""
    return count if target.name == "tpu" and n > TPU_PRODUCTS_PER_GATHER * count else 0


def entries_among(gram: Inexact[Array, "n n"], indices: Int32[Array, " w"]) -> Array:
    """The Gram matrix of some atoms. The index n counts as an atom at right angles to all."""
    block = gram.at[indices[:, None], indices[None]].get(mode="fill", fill_value=0)
    return block + jnp.diag(indices == len(gram)).astype(block.dtype)
