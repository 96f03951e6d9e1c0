"""Rows of a Hadamard matrix as unit atoms, in tables far smaller than they are.

Entry (i, j) of their Gram matrix depends only on i XOR j, so its first row stands for it all. The
first 16 are kept, since then every run of 16 entries lies in one of them as it is. And atom i is
the product, entry by entry, of one factor for the low bits of i and one for the high bits.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.hadamard import spread_hadamard
from jcs._src.linalg import matmul, next_power_of_two

RUN = 16  # as kRun in atoms.h
LOW = 256  # as kLow in atoms.h

Tables = tuple[Float[Array, "_ _"], Float[Array, "_ m"]]  # for the Gram matrix, and for the atoms


def tables(rows: Int32[Array, " m"], weights: Float[Array, " m"], n: int) -> Tables:
    """For the n > 256 columns of diag(weights) · H[rows], where the weights have unit norm."""
    order = next_power_of_two(n)
    first = spread_hadamard(weights**2, None, rows, order, 0).reshape(-1, RUN)
    run = jnp.arange(RUN, dtype=jnp.int32)
    gram = first[:, run[:, None] ^ run[None]].swapaxes(0, 1).reshape(RUN, order)
    slots = jnp.arange(LOW + order // LOW, dtype=jnp.int32)[:, None]
    bits = jnp.where(slots < LOW, slots, (slots - LOW) * LOW)
    sizes = jnp.where(slots < LOW, weights[None], 1)
    return gram, jnp.where(lax.population_count(bits & rows[None]) & 1 == 1, -sizes, sizes)


def written_out(gram: Array, table: Array, n: int) -> Tables:
    """The Gram matrix and the n atoms, from any form that a CPU's kernel takes.

    A Gram matrix with no rows stands for one that was not worth forming.
    """
    if 0 < len(gram) < n:
        i = jnp.arange(n, dtype=jnp.int32)
        return gram[0][i[:, None] ^ i[None]], table[i % LOW] * table[LOW + i // LOW]
    return gram if len(gram) else matmul(table, table.T), table
