"""Following a pursuit in plain XLA: it takes every step, and then keeps those that were wanted.

The inverse factor is a triangle, so its first rows describe the pursuit after its first steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.pursuit import pursuit_op
from jcs._src.kernels.pursuit.chunks import MAX_GRAM_WIDTH
from jcs._src.kernels.pursuit.dyadic import written_out
from jcs._src.kernels.pursuit.rows import combine_rows
from jcs._src.kernels.pursuit.sources import Columns
from jcs._src.kernels.pursuit.xla import take_steps
from jcs._src.kernels.runtime.target import Target
from jcs._src.linalg import reciprocal, safe_sqrt, sum_of_squares

OPEN_PATH = 31  # entries, where there is room for more than a Gram matrix is used for


class Followed(NamedTuple):
    """Where a pursuit ended: its `indices`, `values`, `residual_norm`, `penalty` and `steps`.

    For a rule with no penalty, `drift` is the part of y that each step explained.
    """

    indices: Int32[Array, "*signals w"]  # in the order of entry
    values: Float[Array, "*signals w"]  # zero where they are negligible
    drift: Float[Array, "*signals w"]  # their growth as the penalty falls
    residual_norm: Float[Array, "*signals"]
    penalty: Float[Array, "*signals"]
    steps: Int32[Array, "*signals"]
    boundary: Int32[Array, "*signals"]  # the atom that could not enter the path, or n


def follow(gram: Array, table: Array, weights: Array, *rows: Array, **options: Any) -> Followed:
    gram, table = written_out(gram, table, len(weights))
    pursue, mix = functools.partial(pursuit_op, gram), functools.partial(combine_rows, table)
    return _follow(pursue, mix, weights, *rows, **options)


def follow_rows(
    A: Array, inverse_norms: Array, *operands: Array, target: Target, **options: Any
) -> Followed:
    columns = Columns(A, inverse_norms)

    def mix(indices: Array, values: Array) -> Array:
        return combine(values, columns.atoms(indices))

    return _follow(functools.partial(take_steps, columns, target=target), mix, *operands, **options)


def _follow(
    pursue: Callable[..., tuple[Array, ...]],
    mix: Callable[[Array, Array], Array],
    weights: Float[Array, " n"],
    y: Float[Array, "signals m"],
    correlations: Float[Array, "signals n"],
    negligible: Float[Array, " signals"],
    goal: Float[Array, " signals"],
    k: Int32[Array, " signals"],
    *,
    width: int,
    rule: str,
    by_noise: bool,
    limit: float,
    **_: Any,
) -> Followed:
    n, is_path = len(weights), rule == "lasso"
    room = OPEN_PATH if is_path and width > MAX_GRAM_WIDTH else width
    slots = jnp.arange(room + is_path, dtype=jnp.int32)  # a path ends where one more would enter

    def finish(y: Array, negligible: Array, goal: Array, k: Array, *state: Array) -> Followed:
        indices, factor, coordinates, signed_weights = state

        def misfit(indices: Array, values: Array) -> Array:
            return sum_of_squares(y - mix(indices, values))

        direction = overlaps(factor, signed_weights)
        knots = coordinates * reciprocal(direction)
        is_wanted = (indices < n) & _is_ordinary(rule, factor, coordinates)
        if by_noise:
            left = lax.cumsum(coordinates**2, reverse=True)
            left += misfit(indices, combine(coordinates, factor))
            spread = jnp.cumsum(direction**2) - direction**2
            is_wanted &= left + knots**2 * spread > goal**2
            ends = safe_sqrt((goal**2 - left) * reciprocal(spread))
            ends = jnp.where((spread == 0) & (left < goal**2), 2 * jnp.sqrt(left), ends)
        else:
            ends = jnp.full_like(knots, goal)
            is_wanted &= (knots > goal) | (not is_path)
        size = jnp.minimum(jnp.where(is_wanted, room, slots).min(), jnp.minimum(k, room))
        penalty, boundary = jnp.zeros_like(goal), jnp.int32(n)
        if is_path:
            penalty = jnp.where(is_wanted, knots, ends)[size]
            boundary = jnp.where(is_wanted, indices, n)[size]

        steps = size + int(is_path)
        if rule == "foba":
            values = combine(jnp.where(slots < size, coordinates, 0), factor)
            is_over = (size == k) | (misfit(indices, values) <= negligible**2)
            size, boundary = jnp.minimum(size, k // 2), jnp.where(is_over, boundary, 0)

        is_kept = slots < size
        indices, factor = jnp.where(is_kept, indices, n), jnp.where(is_kept[:, None], factor, 0)
        values = combine(coordinates - penalty * direction, factor)
        values = jnp.where(
            (jnp.abs(values) > negligible) & (values * signed_weights >= 0), values, 0
        )
        drift = combine(direction, factor) if is_path else jnp.where(is_kept, coordinates, 0)
        return Followed(
            jnp.pad(indices[:room], (0, width - room), constant_values=n),
            jnp.pad(values[:room], (0, width - room)),
            jnp.pad(drift[:room], (0, width - room)),
            jnp.sqrt(misfit(indices[:room], values[:room])),
            penalty,
            steps,
            boundary,
        )

    above = 2 * jnp.sqrt((y * y).sum(1))  # no correlation is so large
    state = pursue(
        *(weights, correlations, negligible, above, k + int(is_path)),
        width=len(slots),
        lasso=is_path,
        limit=limit,
        **({rule: True} if rule in ("positive", "orthogonal") else {}),
    )
    return jax.vmap(finish)(y, negligible, goal, k, *state[:4])


def _is_ordinary(rule: str, factor: Array, coordinates: Array) -> Bool[Array, " w"]:
    """Whether the coefficients after each step obey the rule."""
    if rule not in ("positive", "strong", "foba"):
        return jnp.ones(len(factor), bool)
    values = jnp.cumsum(coordinates[:, None] * factor, axis=0)
    holds = values >= 0 if rule == "positive" else 2 * values**2 > coordinates[:, None] ** 2
    return (holds | ~jnp.tri(len(factor), dtype=bool)).all(1)
