"""Widening and fitting supports in plain XLA, with all signals side by side."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.kernels.factor import inverse_cholesky
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.pursuit.dyadic import written_out
from jcs._src.kernels.pursuit.rows import combine_rows, entries_among
from jcs._src.kernels.select import largest
from jcs._src.linalg import matmul, scale, sum_of_squares

SOLVES = 3  # for a fit with a ridge, each of which removes more of its bias


def widen(
    gram: Array, table: Array, scales: Array, *rows: Array, count: int, outside: bool, **__: Any
) -> tuple[Array, Array]:
    gram, _ = written_out(gram, table, len(scales))

    def one(correlations: Array, indices: Array, values: Array, k: Array) -> tuple[Array, Array]:
        rest = correlations - combine_rows(gram, indices, values)
        return joined(rest, scales, indices, k, count, outside)

    return jax.vmap(one)(*rows)


def joined(
    correlations: Inexact[Array, " n"],
    scales: Float[Array, " n"],
    indices: Int32[Array, " w"],
    k: Array,
    count: int,
    outside: bool,
) -> tuple[Array, Array]:
    """What `widen_op` gives for one signal, from the correlations with its residual."""
    n, scaled = len(scales), scale(correlations, scales)
    scores = jnp.where(scales > 0, jnp.abs(scaled), -jnp.inf)
    new = largest(scores.at[indices].set(-jnp.inf, mode="drop") if outside else scores, k, count)
    if count * len(indices) <= 8 * n:
        is_known = (new[:, None] == indices[None]).any(axis=1)
    else:
        is_known = jnp.zeros(n + 1, bool).at[indices].set(True, mode="drop")[new]
    wider = jnp.where(k > 0, jnp.concatenate([indices, jnp.where(is_known, n, new)]), n)
    return wider, scaled.at[wider].get(mode="fill", fill_value=0)


def pruned(
    indices: Int32[Array, " w"], values: Inexact[Array, " w"], k: Array, width: int, n: int
) -> tuple[Array, Array]:
    """The indices and values of the k largest coefficients."""
    order = largest(jnp.where(indices < n, jnp.abs(values), -1), k, width)
    kept = indices.at[order].get(mode="fill", fill_value=n)
    return kept, values.at[order].get(mode="fill", fill_value=0)


def fit(gram: Array, table: Array, *rows: Array, **options: Any) -> tuple[Array, ...]:
    gram, table = written_out(gram, table, rows[1].shape[1])

    def one(*row: Array) -> tuple[Array, ...]:
        atoms = table.at[row[3]].get(mode="fill", fill_value=0)
        return fit_atoms(atoms, entries_among(gram, row[3]), *row, **options)

    return jax.vmap(one)(*rows)


def fit_atoms(
    atoms: Float[Array, "w m"],
    among: Float[Array, "w w"] | None,
    *row: Array,
    width: int,
    ridge: float,
    limit: float,
    **_: Any,
) -> tuple[Array, Array, Array, Array]:
    """What `fit_op` gives for one signal, from its atoms, and their Gram matrix if it is known."""
    y, correlations, negligible, indices, k = row
    n, identity = len(correlations), jnp.eye(len(indices), dtype=y.dtype)
    if among is None:
        among = matmul(atoms, atoms.T) + jnp.where(indices[None] == n, identity, 0)
    factor = inverse_cholesky(jnp.where(k > 0, among, identity) + ridge * identity)
    is_accurate = ((factor * factor).sum(1) < limit**2).all()

    def solve(b: Array) -> Array:
        return combine(overlaps(factor, b), factor)

    wanted = correlations.at[indices].get(mode="fill", fill_value=0)
    values = solve(wanted)
    if ridge:
        for _turn in range(SOLVES - 1):
            values = solve(wanted + ridge * values)
    else:
        values += solve(overlaps(atoms, y - combine(values, atoms)))
        values = jnp.where(jnp.abs(values) > negligible, values, 0)
    kept, kept_values = pruned(indices, values, jnp.where(is_accurate, k, 0), width, n)
    values = jnp.where((indices[:, None] == kept[None]).any(1) & (indices < n), values, 0)
    return kept, kept_values, jnp.sqrt(sum_of_squares(y - combine(values, atoms))), is_accurate
