"""Ridge by iteration, with or without a preconditioner."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from jcs._src.kernels.loops import fold_rows, replace_if, rows_per_block
from jcs._src.kernels.target import Budget
from jcs._src.linalg import matmul, power_of_two_scale, reciprocal
from jcs._src.sharding import Axes
from jcs._src.solvers.centred import Centred
from jcs._src.solvers.ridge.derivatives import as_zero_of
from jcs._src.solvers.ridge.direct import RidgeSolution
from jcs._src.solvers.ridge.factors import apply_inverse, factor_by_cholesky
from jcs._src.solvers.ridge.lsqr import DampedMatrix, LsqrState, column_squares, lsqr
from jcs._src.sparse import SparseMatrix

Result = tuple[Float[Array, "p q"], Bool[Array, ""]]  # the weights, and whether they converged


def solve_iteratively(X: Centred, Y: Array, l2: Array, max_steps: int, axes: Axes) -> Result:
    """The weights for an X too large to factorise. Starting from zero gives the shortest ones."""

    def solve(X: Centred, Y: Array, l2: Array) -> Result:
        entries = X.matrix.values if isinstance(X.matrix, SparseMatrix) else X.matrix
        x_size = power_of_two_scale(
            jnp.maximum(lax.pmax(jnp.abs(entries).max(initial=0), axes), jnp.sqrt(l2))
        )
        y_size = _column_sizes(Y, axes)
        Y, eps = Y / y_size, jnp.finfo(Y.dtype).eps
        size = jnp.sqrt(column_squares(Y, axes))

        def is_solved(state: LsqrState) -> Array:
            is_stationary = state.gradient <= 4 * eps * state.matrix_norm * state.residual
            return is_stationary | (state.residual <= 4 * eps * size)

        matrix = DampedMatrix(X, l2, lambda v: v / x_size, lambda v: v / x_size, axes)
        start = jnp.zeros((X.shape[1], Y.shape[1]), Y.dtype)
        W, state = lsqr(matrix, Y, start, is_solved, max_steps)
        # One huge column would satisfy that test for all, so each must pass at its own scale.
        gradient = lax.psum(X.transpose_times(Y - X.times(W)), axes) - l2 * W
        norms = jnp.sqrt(_feature_squares(X, x_size, axes) + l2 / x_size / x_size)
        is_small = jnp.abs(gradient) / x_size <= eps**0.5 * norms[:, None] * size
        W = jnp.where(jnp.isfinite(state.gradient), W, jnp.nan)
        return W * y_size, is_solved(state).all() & is_small.all()

    W, converged = solve(*lax.stop_gradient((X, Y, l2)))
    return _differentiable(W, X, Y, l2, lambda b: b, max_steps, axes), converged


def solve_preconditioned(
    X: Centred, Y: Array, l2: Array, sketched: RidgeSolution, max_steps: int, axes: Axes
) -> Result:
    """The exact weights, from the solution and the factor of a sketch of the problem.

    Starting at the sketched solution and refining once makes this as accurate as QR (Epperly,
    Meier and Nakatsukasa 2024).
    """
    F = sketched.factor

    def solve(X: Centred, Y: Array, l2: Array) -> Result:
        y_size = _column_sizes(Y, axes)
        Y, W, eps = Y / y_size, sketched.weights / y_size, jnp.finfo(Y.dtype).eps
        size = jnp.sqrt(column_squares(Y, axes))
        matrix = DampedMatrix(X, l2, lambda v: matmul(F, v), lambda v: matmul(F.T, v), axes)

        def restart(result: Result, tolerance: Array) -> tuple[Result, None]:
            def is_solved(state: LsqrState) -> Array:
                return state.gradient <= tolerance * state.matrix_norm * size

            W, state = lsqr(matrix, Y, result[0], is_solved, max_steps)
            return (W, is_solved(state).all()), None

        def by_lsqr() -> Result:
            return lax.scan(restart, (W, jnp.array(False)), jnp.array([eps**0.5, eps], Y.dtype))[0]

        # LSQR takes some twenty steps. With many targets, it is cheaper to perfect F first.
        if X.is_sparse or X.shape[1] > 16 * Y.shape[1]:
            result = by_lsqr()
        else:
            result = _refine(X, Y, l2, W, _perfected(X, l2, F, axes), size, max_steps, axes)
            result = replace_if(~jnp.isfinite(result[0]).all(), result, by_lsqr)
        return result[0] * y_size, result[1]

    W, converged = solve(*lax.stop_gradient((X, Y, l2)))
    return _differentiable(W, X, Y, l2, partial(apply_inverse, F), max_steps, axes), converged


def _perfected(X: Centred, l2: Array, F: Array, axes: Axes) -> Array:
    """A factor for all of X, or NaN. XF is well conditioned, so its Gram matrix loses no digits."""
    # F is triangular unless it came from the SVD, and the Gram matrix is symmetric. Working in
    # panels of columns skips three eighths of both products.
    F, p = jnp.triu(F), len(F)
    width = max(128, -(-p // 4))
    starts = range(0, p, width)

    def add(blocks: list[list[Array]], rows: Array) -> list[list[Array]]:
        panels = [matmul(rows[:, : i + width], F[: i + width, i : i + width]) for i in starts]
        return [
            [block + matmul(left.T, right) for block, right in zip(row, panels, strict=False)]
            for row, left in zip(blocks, panels, strict=True)
        ]

    damped = jnp.sqrt(l2) * F
    zeros = [[0 * F[i : i + width, j : j + width] for j in starts if j <= i] for i in starts]
    blocks = fold_rows(add, zeros, X.to_dense(), rows_per_block(p, Budget.CHUNK, least=p))
    strips = [jnp.hstack(row) for row in lax.psum(blocks, axes)]
    lower = jnp.vstack([jnp.pad(strip, [(0, 0), (0, p - strip.shape[1])]) for strip in strips])
    gram = jnp.tril(lower) + jnp.tril(lower, -1).T + matmul(damped.T, damped)
    return matmul(F, factor_by_cholesky(gram, jnp.zeros_like(l2)))


def _refine(
    X: Centred, Y: Array, l2: Array, W: Array, F: Array, size: Array, max_steps: int, axes: Axes
) -> Result:
    """Iterative refinement, by a factor F for all of X.

    A step leaves an error of about κ·eps times its size, and QR itself one of κ·eps times the
    residual. So it ends once a step is smaller than the residual, or steps no longer shrink.
    """

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        W, last, _, steps = state
        residual = Y - X.times(W)
        correction = matmul(F.T, lax.psum(X.transpose_times(residual), axes) - l2 * W)
        squares = column_squares(correction, ())
        change = (squares * reciprocal(size) ** 2).max()
        goes_on = (4 * squares > column_squares(residual, axes)).any() & (4 * change < last)
        return W + matmul(F, correction), change, goes_on, steps + 1

    start = W, jnp.array(jnp.inf, W.dtype), jnp.array(True), jnp.int32(0)
    W, _, goes_on, _ = lax.while_loop(lambda state: state[2] & (state[3] < max_steps), step, start)
    return W, ~goes_on


def _differentiable(
    W: Array, X: Centred, Y: Array, l2: Array, M: Any, max_steps: int, axes: Axes
) -> Array:
    def solve(hessian: Any, b: Array) -> Array:
        return cg(hessian, b, tol=16 * float(jnp.finfo(b.dtype).eps), maxiter=max_steps, M=M)[0]

    return as_zero_of(
        lambda W: lax.psum(X.transpose_times(X.times(W) - Y), axes) + l2 * W, W, solve
    )


def _column_sizes(Y: Array, axes: Axes) -> Float[Array, "1 q"]:
    return power_of_two_scale(lax.pmax(jnp.abs(Y).max(0, keepdims=True), axes))


def _feature_squares(X: Centred, size: Array, axes: Axes) -> Float[Array, " p"]:
    M = X.matrix
    if isinstance(M, SparseMatrix):
        return jnp.zeros_like(X.mean).at[M.cols].add(jnp.square(M.values / size))
    return column_squares(M / size, axes)[0]
