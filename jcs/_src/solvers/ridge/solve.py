"""The choice of a solver, which is made here alone."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jcs._src.linalg import matmul
from jcs._src.operators.base import Operator
from jcs._src.sharding import Axes, first_row
from jcs._src.solvers.centred import Centred, as_is, dense_if_small
from jcs._src.solvers.ridge.certificate import is_minimum
from jcs._src.solvers.ridge.direct import Checked, factorise, solve_dense, solve_tall
from jcs._src.solvers.ridge.iterative import solve_iteratively, solve_preconditioned
from jcs._src.solvers.sketching import sketch_centred
from jcs._src.sparse import Matrix
from jcs._src.status import Status, flag, gravest

MAX_SUMMARY_ORDER = 2048  # the most features for which a p×p matrix counts as small


class RidgeProblem(eqx.Module):
    """What is asked, apart from the data."""

    l2: Float[Array, ""]
    sketch: Operator | None
    precondition: bool
    intercept: bool
    max_steps: int
    rtol: Float[Array, ""] | None


def solve_ridge(
    features: Matrix,
    Y: Centred,
    weights: Array | None,
    problem: RidgeProblem,
    axes: Axes,
    with_fallback: bool,
) -> tuple[Array, Array, Array, Array]:
    """The weights, their mean prediction, the status, and whether those are settled.

    The fall-backs take five times as long to compile as the rest, and are seldom needed.
    """
    S, l2 = problem.sketch, problem.l2
    features = dense_if_small(features) if S is None else features
    X = Centred.of(features, axes, centre=problem.intercept, weights=weights)
    (rows, p), converged = X.shape, jnp.array(True)
    if S is not None:
        start = first_row(rows, axes)
        SX, SY = lax.psum((sketch_centred(S, X, start), sketch_centred(S, Y, start)), axes)
        if problem.precondition:
            # A sketch that loses rank would hide directions from the iteration; X hides none.
            guess = factorise([(as_is(SX), as_is(SY), ()), (X, Y, axes)], l2, with_fallback)
            W, converged = solve_preconditioned(X, Y.to_dense(), l2, guess, problem.max_steps, axes)
            found = lax.stop_gradient((X, Y, l2, guess._replace(weights=W)))
            checked = W, is_minimum(*found, axes) | ~converged
        else:
            checked = solve_dense(SX, SY, l2, with_fallback)
    elif rows < p and not X.is_sparse and not axes:
        checked = solve_dense(X.to_dense(), Y.to_dense(), l2, with_fallback)
    elif p <= MAX_SUMMARY_ORDER or (p <= rows and not X.is_sparse):
        checked = solve_tall(X, Y, l2, axes, with_fallback)
    else:
        limits = problem.rtol, problem.max_steps
        W, converged = checked = solve_iteratively(X, Y, l2, *limits, axes, with_fallback)
        if with_fallback or problem.rtol is None:
            return W, matmul(X.mean, W), flag(~converged, Status.MAX_STEPS), jnp.array(True)
    W, status, is_settled = with_status(checked, with_fallback)
    return W, matmul(X.mean, W), gravest(status, flag(~converged, Status.MAX_STEPS)), is_settled


def with_status(checked: Checked, with_fallback: bool) -> tuple[Array, Array, Array]:
    """The weights, their status, and whether they are settled."""
    W, is_solved = checked
    if with_fallback:
        return W, flag(~is_solved, Status.RANK_DEFICIENT), jnp.array(True)
    is_solved &= jnp.isfinite(W.sum())
    # A first try holds no NaN, which `jax_debug_nans` would trap.
    return jnp.where(is_solved, W, 0), jnp.int32(Status.OK), is_solved
