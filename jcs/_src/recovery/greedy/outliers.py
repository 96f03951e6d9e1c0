"""Medians, and telling the measurements with gross errors from the others."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jcs._src.kernels.factor import qr, solve_cholesky
from jcs._src.kernels.products import combine, overlaps
from jcs._src.linalg import norm, reciprocal, scale, tolerance
from jcs._src.recovery.core.signal import Flag, Index

GROSS = 8  # in median errors, which for normal noise is over five standard deviations
REWEIGHTINGS = 64


def sound_rows(
    atoms: Float[Array, "w m"], y: Float[Array, " m"], guess: Float[Array, " w"]
) -> Bool[Array, " m"]:
    """The rows that the atoms reach and that a robust fit does not miss grossly.

    The fit has Huber's loss, which here turns linear at the median error. It is found from `guess`
    by reweighted least squares.
    """
    sizes = jnp.abs(atoms)
    is_reached = (sizes > 0).any(0)
    # A row is judged among those of each atom and among all, so that no atom can lose its rows.
    votes = jnp.concatenate([sizes, is_reached[None].astype(y.dtype)]).T

    def step(state: tuple[Array, Array, Flag, Index]) -> tuple[Array, Array, Flag, Index]:
        values, _, _, steps = state
        residual = y - combine(values, atoms)
        errors = jnp.abs(residual)
        medians = weighted_median(jnp.broadcast_to(errors[:, None], votes.shape), votes)
        rounding = tolerance(y.dtype) * combine(jnp.abs(values), sizes)
        usual = jnp.maximum(jnp.where(votes > 0, medians[None], 0).max(1), rounding)
        weights = jnp.where(errors > usual, usual * reciprocal(errors), 1)
        weighted = scale(atoms, jnp.sqrt(weights), axis=1)
        lengths = norm(weighted)
        ridge = jnp.diag(jnp.where(lengths > 0, tolerance(y.dtype) ** (2 / 3) * lengths, 1))
        _, R = qr(jnp.concatenate([weighted.T, ridge]))
        change = solve_cholesky(R.T, overlaps(atoms, weights * residual))
        moves = (jnp.abs(combine(change, atoms)) > usual / 16).any()
        return values + change, is_reached & (errors <= GROSS * usual), moves, steps + 1

    start = guess, is_reached, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[2] & (state[3] < REWEIGHTINGS), step, start)[1]


def weighted_median(points: Float[Array, "d n"], weights: Array) -> Float[Array, " n"]:
    """For each column, the minimiser of Σ weights · |points − z| that is nearest to zero."""
    # Equal weights often split exactly in two, and rounding must not decide.
    half = weights.sum(0, keepdims=True) * (1 - 1e-5) / 2

    def is_minority(mask: Array) -> Array:
        return jnp.where(mask, weights, 0).sum(0, keepdims=True) < half

    # Mirrored so that it is not negative, the answer is the highest level with a minority below it.
    is_negative = is_minority(points >= 0)
    points = jnp.where(is_negative, -points, points)
    if len(points) <= 16:  # for a few points, trying each is quicker than bisecting
        below = sum(
            jnp.where(point[None] < points, weight[None], 0)
            for point, weight in zip(points, weights, strict=True)
        )
        level = jnp.where(below < half, points, 0).max(0, keepdims=True, initial=0)
    else:
        level = _highest_level(points, is_minority)
    return jnp.where(is_negative, -level, level)[0]


def _highest_level(
    points: Float[Array, "d n"], holds: Callable[[Array], Array]
) -> Float[Array, "1 n"]:
    """For each column, the highest level with `holds(points < level)`, or else zero.

    Positive floats are ordered as their bits are, so it is found exactly, one bit at a time.
    On CPU that is over ten times quicker than sorting.
    """
    bits = jnp.finfo(points.dtype).bits
    codes = lax.bitcast_convert_type(points, jnp.dtype(f"int{bits}"))

    def try_bit(level: Array, bit: Array) -> tuple[Array, None]:
        return jnp.where(holds(codes < level + bit), level + bit, level), None

    powers = 1 << jnp.arange(bits - 2, -1, -1, dtype=codes.dtype)
    level, _ = lax.scan(try_bit, jnp.zeros_like(codes[:1]), powers)
    return lax.bitcast_convert_type(level, points.dtype)
