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
from jcs._src.linalg import scale, sum_of_squares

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


def fit(
    gram: Array, table: Array, *rows: Array, width: int, ridge: float, limit: float, **_: Any
) -> tuple[Array, ...]:
    n = rows[1].shape[1]
    gram, table = written_out(gram, table, n)

    def one(y: Array, correlations: Array, negligible: Array, indices: Array, k: Array) -> Any:
        indices = jnp.where(k > 0, indices, n)
        among = entries_among(gram, indices) + ridge * jnp.eye(len(indices), dtype=gram.dtype)
        factor = inverse_cholesky(among)
        is_accurate = ((factor * factor).sum(1) < limit**2).all()

        def solve(b: Array) -> Array:
            return combine(overlaps(factor, b), factor)

        wanted = correlations.at[indices].get(mode="fill", fill_value=0)
        values = solve(wanted)
        if ridge:
            for _ in range(SOLVES - 1):
                values = solve(wanted + ridge * values)
        else:
            atoms = table.at[indices].get(mode="fill", fill_value=0)
            values += solve(overlaps(atoms, y - combine_rows(table, indices, values)))
            values = jnp.where(jnp.abs(values) > negligible, values, 0)
        indices, values = pruned(indices, values, jnp.where(is_accurate, k, 0), width, n)
        misfit = sum_of_squares(y - combine_rows(table, indices, values))
        return indices, values, jnp.sqrt(misfit), is_accurate

    return jax.vmap(one)(*rows)


def fit_own(tables: Array, *rows: Array, **options: Any) -> tuple[Array, ...]:
    def one(table: Array, *row: Array) -> tuple[Array, ...]:
        found = fit(table[:0], table, *(x[None] for x in row), **options)
        return tuple(x[0] for x in found)

    return jax.vmap(one)(tables, *rows)
