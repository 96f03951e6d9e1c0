"""Ridge to a tolerance, by conjugate gradients on a few targets at a time.

For any residual e, the objective of w exceeds the least by at most the duality gap,
‖y − Xw − e‖² + ‖Xᵀe − l2·w‖² / l2. The steps carry an e and shrink the second term.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jcs._src.kernels.runtime.loops import map_rows
from jcs._src.kernels.sparse_product import columns_per_block
from jcs._src.linalg import power_of_two_scale, reciprocal
from jcs._src.sharding import Axes, largest_of
from jcs._src.solvers.centred import Centred, row_squares
from jcs._src.solvers.krylov.lsqr import column_squares


class Descent(NamedTuple):
    weights: Float[Array, "p b"]
    residual: Float[Array, "rows b"]
    direction: Float[Array, "p b"]
    energy: Float[Array, "1 b"]  # of the last gradient, as the preconditioner measures it
    spare: Float[Array, "1 b"]  # how much wider the gap might be; negative while it is too wide
    steps: Int32[Array, ""]


def solve_roughly(
    X: Centred, Y: Centred, l2: Array, rtol: Array, max_steps: int, axes: Axes
) -> tuple[Float[Array, "p q"], Bool[Array, ""]]:
    """The weights, and whether each target's objective is proved within `rtol` of its least."""
    inverse_diagonal = reciprocal(lax.psum(row_squares(X.matrix.T), axes) + l2)[:, None]

    def solve(index: Array) -> tuple[Array, Array]:
        y = Y.columns(index)
        size = power_of_two_scale(largest_of(jnp.abs(y).max(0, keepdims=True), axes))
        y = y / size
        rounding = jnp.finfo(y.dtype).eps * column_squares(y, axes)

        def step(state: Descent) -> Descent:
            W, residual = state[:2]
            gradient = lax.psum(X.transpose_times(residual), axes) - l2 * W
            objective = column_squares(residual, axes) + l2 * column_squares(W, ())
            gap = column_squares(gradient, ()) * reciprocal(l2)
            spare = rtol * (objective - gap) + rounding - gap
            descent = inverse_diagonal * gradient
            energy = (descent * gradient).sum(0, keepdims=True)
            direction = descent + energy * reciprocal(state.energy) * state.direction
            image = X.times(direction)
            curvature = column_squares(image, axes) + l2 * column_squares(direction, ())
            length = jnp.where(spare < 0, energy * reciprocal(curvature), 0)
            moved = W + length * direction, residual - length * image
            return Descent(*moved, direction, energy, spare, state.steps + 1)

        def goes_on(state: Descent) -> Array:
            return (state.spare < 0).any() & (state.steps <= max_steps) & (l2 > 0)

        zeros = jnp.zeros((X.shape[1], len(index)), y.dtype)
        start = Descent(zeros, y, zeros, 0 * size, -size, jnp.int32(0))
        end = lax.while_loop(goes_on, step, start)
        drift = column_squares(y - X.times(end.weights) - end.residual, axes)
        return (end.weights * size).T, ((drift <= end.spare) & jnp.isfinite(end.spare))[0]

    targets = jnp.arange(Y.shape[1], dtype=jnp.int32)
    W, is_solved = map_rows(solve, targets, columns_per_block(max(X.shape)))
    return W.T, is_solved.all()
