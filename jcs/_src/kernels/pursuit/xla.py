"""The ordinary steps of a pursuit in plain XLA, shaped for an accelerator.

The loops have fixed lengths, so they never wait for the host, and the signals are the innermost
axis of the small factors. A signal that has stopped stands still while the others go on.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jcs._src.kernels.pursuit.sources import Columns, WholeGram
from jcs._src.kernels.runtime.target import Target
from jcs._src.kernels.select import argmax

STAGES = 4  # each reads only the rows that can be in use by its end


class PursuitState(NamedTuple):
    indices: Int32[Array, "w signals"]
    inverse_factor: Float[Array, "w w signals"]
    coordinates: Float[Array, "w signals"]
    signed_weights: Float[Array, "w signals"]
    penalty: Float[Array, " signals"]
    goes_on: Bool[Array, " signals"]
    atoms: Float[Array, "w signals m"] | None  # those in use, if there is no Gram matrix
    outside: Float[Array, "signals n"] | None  # the share of each atom's square outside their span


def pursuit(gram: Float[Array, "n n"], *operands: Array, **options: Any) -> tuple[Array, ...]:
    return take_steps(WholeGram(gram), *operands, **options)


def take_steps(
    source: WholeGram | Columns,
    weights: Float[Array, " n"],
    correlations: Float[Array, "signals n"],
    negligible: Float[Array, " signals"],
    penalty: Float[Array, " signals"],
    k: Int32[Array, " signals"],
    *,
    width: int,
    lasso: bool,
    limit: float,
    target: Target,
    positive: bool = False,
    orthogonal: bool = False,
) -> tuple[Array, ...]:
    (signals, n), dtype = correlations.shape, correlations.dtype
    columns, unit = jnp.arange(n, dtype=jnp.int32)[None], float(jnp.finfo(dtype).eps)
    floor = negligible / 4 if lasso else negligible

    def entering_at(
        rest: Array, slope: Array, weight: Array, penalty: Array, floor: Array
    ) -> Array:
        gap, rate = jnp.abs(rest), weight - jnp.sign(rest) * slope
        return jnp.where(gap > floor, jnp.where(penalty * rate > gap, gap / rate, penalty), 0)

    def step(reach: int, slot: Array, state: PursuitState) -> PursuitState:
        indices, factor, coordinates, signed_weights, penalty, goes_on, atoms, outside = state
        values = _combine(coordinates, factor)
        drift = _combine(_overlaps(factor, signed_weights), factor)

        def correlate(coefficients: Array) -> Array:
            return source.correlate(indices[:reach], atoms, coefficients[:reach])

        rest = correlations - correlate(values)
        if lasso:
            levels = weights[None], penalty[:, None], floor[:, None]
            in_use = (columns == index[:, None] for index in indices[:reach])
            scores = entering_at(rest, correlate(drift), *levels)
            best = argmax(jnp.where(functools.reduce(jnp.logical_or, in_use), 0, scores))
        elif outside is not None:
            # Each gain is overstated by its rounding error. So an atom too close to the support to
            # be judged wins, and is refused.
            outside -= correlate(factor[jnp.maximum(slot - 1, 0)]) ** 2
            best = argmax((rest**2 + negligible[:, None] ** 2) / jnp.maximum(outside, unit**2))
            outside = jnp.where(columns == best[:, None], jnp.inf, outside)
        else:
            best = argmax(rest if positive else jnp.abs(rest))

        # Working out the winner's scores again spares writing everyone's to memory.
        inner, square, atoms = source.meet(best, indices, atoms, slot)
        overlap = _overlaps(factor, inner)
        first = jnp.take_along_axis(correlations, best[:, None], 1, mode="clip")[:, 0]
        along = first - (overlap * coordinates).sum(0)
        pivot = square - (overlap * overlap).sum(0)
        is_new = (jnp.arange(width, dtype=slot.dtype) == slot)[:, None]
        row = is_new.astype(dtype) - _combine(overlap, factor)
        strength = along if positive else jnp.abs(along)
        goes_on &= (slot < k) & (strength > floor) & ((row * row).sum(0) < limit**2 * pivot)
        if lasso:
            reached = entering_at(along, (inner * drift).sum(0), weights[best], penalty, floor)
            stays = (indices == n) | ((values - reached[None] * drift) * signed_weights > 0)
            goes_on &= (reached > 0) & stays.all(0)
            penalty = jnp.where(goes_on, reached, penalty)
            signed = jnp.sign(along) * weights[best]
            signed_weights = signed_weights.at[slot].set(jnp.where(goes_on, signed, 0))

        spike = lax.rsqrt(jnp.where(goes_on, pivot, 1))
        return PursuitState(
            indices.at[slot].set(jnp.where(goes_on, best, n)),
            factor.at[slot].set(jnp.where(goes_on[None], row * spike[None], 0)),
            coordinates.at[slot].set(jnp.where(goes_on, along * spike, 0)),
            signed_weights,
            penalty,
            goes_on,
            atoms,
            outside,
        )

    zeros = jnp.zeros((width, signals), dtype)
    empty = jnp.full(zeros.shape, n, jnp.int32), jnp.zeros((width, *zeros.shape), dtype)
    whole = jnp.where(weights > 0, jnp.full_like(weights, 1 - unit * limit**2), jnp.inf)
    kept = source.room(width, signals), jnp.tile(whole, (signals, 1)) if orthogonal else None
    state, done = PursuitState(*empty, zeros, zeros, penalty, jnp.ones(signals, bool), *kept), 0
    stages = STAGES if target.name == "gpu" else 1
    for end in sorted({-(-width * (stage + 1) // stages) for stage in range(stages)}):
        state, done = lax.fori_loop(done, end, functools.partial(step, max(end - 1, 1)), state), end
    return tuple(jnp.moveaxis(x, -1, 0) for x in state[:5])


def _combine(weights: Float[Array, "w signals"], rows: Float[Array, "w w signals"]) -> Array:
    return (weights[:, None] * rows).sum(0)


def _overlaps(rows: Float[Array, "w w signals"], vector: Float[Array, "w signals"]) -> Array:
    return (rows * vector[None]).sum(1)
