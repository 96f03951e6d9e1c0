"""Ridge regression: exact, sketched, preconditioned, or with a kernel."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from jcs._src.checks import nonnegative, require_scalar, static_int
from jcs._src.linalg import matmul
from jcs._src.models.inputs import all_finite, as_training_data
from jcs._src.models.kernel import GaussianKernel, as_kernel, kernel_matrix
from jcs._src.models.linear import KernelModel, LinearModel
from jcs._src.operators.base import Operator
from jcs._src.sharding import Axes
from jcs._src.solvers.ridge import factorise, replace_if, solve_dense, solve_tall
from jcs._src.solvers.ridge_iterative import solve_iteratively, solve_preconditioned
from jcs._src.solvers.ridge_kernel import solve_kernel
from jcs._src.solvers.rows import (
    Centred,
    as_is,
    dense_if_small,
    first_row,
    on_row_shards,
    total_rows,
)
from jcs._src.solvers.sketching import as_real_operator, reads_every_row, sketch_centred
from jcs._src.sparse import Matrix, SparseMatrix
from jcs._src.status import Status, flag, gravest, is_fatal

MAX_SUMMARY_ORDER = 2048  # the most features for which a p×p matrix counts as small


def fit_ridge(
    X: Any,
    Y: Any,
    *,
    l2: ArrayLike,
    sketch: Any = None,
    precondition: bool = False,
    kernel: GaussianKernel | None = None,
    intercept: bool = False,
    max_steps: int | None = None,
) -> LinearModel | KernelModel:
    """Minimises ‖XW + b − Y‖² + l2·‖W‖². Where many W do so, it takes the shortest.

    Args:
        X: One sample a row, dense or sparse. It may be sharded by rows.
        Y: One target, or one row of targets, for each sample; dense or sparse.
        l2: The penalty, which is scikit-learn's `alpha`. It may be zero, and may be traced.
        sketch: An operator S with a column for each row of X. The loss becomes
            ‖S(XW + b − Y)‖², which is quicker to minimise (Gong, Yuan and Bao 2021).
        precondition: Use the sketch only to speed up an iteration to the exact answer
            (Rokhlin and Tygert 2008). Give it several times as many rows as X has columns.
        kernel: A `gaussian_kernel`, in whose feature space to fit.
        intercept: Whether to fit b, which is not penalised.
        max_steps: The most iterations, 1000 by default. Only `precondition`, and an X with over
            2048 columns that is sparse and large, or sharded and wide, iterate.

    Returns:
        A model with `.predict(X)`, `.intercept` and `.status`. It has `.weights`, or with a
        kernel `.points` and `.coefficients`.

    Example:
        >>> model = jcs.fit_ridge([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], l2=0, intercept=True)
        >>> round(float(model.weights[0]), 4), round(float(model.intercept), 4)
        (2.0, 1.0)
    """
    X, Y = as_training_data(X, Y, "fit_ridge")
    options = Options.of(X, l2, sketch, precondition, kernel, intercept, max_steps)
    return fit_checked(X, Y, None, options)


class Options(eqx.Module):
    l2: Float[Array, ""]
    sketch: Operator | None
    kernel: GaussianKernel | None
    precondition: bool
    intercept: bool
    max_steps: int

    @classmethod
    def of(
        cls,
        X: Matrix,
        l2: Any,
        sketch: Any,
        precondition: bool,
        kernel: Any,
        intercept: bool,
        max_steps: int | None,
    ) -> "Options":
        if sketch is not None:
            sketch = as_real_operator(sketch, "sketch", X.dtype)
            if sketch.shape[1] != X.shape[0]:
                raise ValueError(
                    f"sketch has {sketch.shape[1]} columns, but X has {X.shape[0]} rows. A sketch "
                    "compresses the rows; to compress the features, pass X @ A.T as X."
                )
        elif precondition:
            raise ValueError(
                "precondition=True needs a sketch. Pass one such as "
                f"sketch=jcs.sparse_sign(key, {8 * X.shape[1]}, {X.shape[0]})."
            )
        if precondition and (kernel is not None or min(sketch.shape) < X.shape[1]):
            # Too few rows to precondition anything, but the answer asked for is the exact one.
            sketch, precondition = None, False
        kernel = None if kernel is None else as_kernel(kernel, X)
        max_steps = 1000 if max_steps is None else static_int(max_steps, "max_steps")
        return cls(
            as_l2(l2, X.dtype), sketch, kernel, bool(precondition), bool(intercept), max_steps
        )


def as_l2(l2: Any, dtype: Any) -> Float[Array, ""]:
    require_scalar(l2, "l2")
    return nonnegative(l2, "l2", dtype)[0]


@eqx.filter_jit
def fit_checked(
    X: Matrix, Y: Matrix, code: Operator | None, options: Options
) -> LinearModel | KernelModel:
    """Regresses Y on X, or with a `code` the rows of Y times it."""
    return on_row_shards(_fit, X, Y, (code, options))


def encode(Y: Matrix, code: Operator | None) -> Matrix:
    return Y if code is None else (Y @ code.T).astype(Y.dtype)


def finish(
    weights: Array, intercept: Array, l2: Array, is_finite: Bool[Array, ""], *statuses: Array
) -> tuple[Array, Array, Int32[Array, ""]]:
    """The parameters of a model and its status; they are NaN if the status is fatal."""
    status = gravest(
        flag(~(is_finite & all_finite(weights, intercept)), Status.NONFINITE),
        flag(~(jnp.isfinite(l2) & (l2 >= 0)), Status.INVALID_ARGUMENT),
        *statuses,
    )
    weights, intercept = (jnp.where(is_fatal(status), jnp.nan, x) for x in (weights, intercept))
    return weights, intercept, status


def _fit(
    X: Matrix, Y: Matrix, shared: tuple[Operator | None, Options], axes: Axes
) -> LinearModel | KernelModel:
    code, options = shared
    Y = encode(Y, code)
    columns = 0 if len(Y.shape) == 1 else slice(None)
    Y = Y if isinstance(Y, SparseMatrix) else Y.reshape(len(Y), -1)
    # A pass over X costs a third as much as a sketch, which can do the looking itself.
    is_read = options.sketch is not None and reads_every_row(options.sketch)
    is_finite = jnp.array(True) if is_read else lax.pmin(all_finite(X, Y), axes)
    targets = Centred.of(Y, axes, centre=options.intercept)
    if options.kernel is None:
        W, offset, status = _fit_linear(X, targets, options, axes)
        W, b, status = finish(W, targets.mean - offset, options.l2, is_finite, status)
        return LinearModel(W[:, columns], b[columns], status)

    centred = targets.to_dense()
    if axes:
        X, centred = lax.all_gather((X, centred), axes, tiled=True)
    K = kernel_matrix(options.kernel, X)
    W, offset, solved = solve_kernel(
        K, centred, options.l2, options.sketch, centre=options.intercept
    )
    statuses = (
        flag(~solved, Status.RANK_DEFICIENT),
        flag(~options.kernel.is_valid, Status.INVALID_ARGUMENT),
    )
    W, b, status = finish(
        W, targets.mean - offset, options.l2, is_finite & all_finite(X), *statuses
    )
    return KernelModel(options.kernel, X, W[:, columns], b[columns], status)


def _fit_linear(
    features: Matrix, Y: Centred, options: Options, axes: Axes
) -> tuple[Array, Array, Array]:
    """The weights, their prediction for the mean row, and the status."""
    S, l2, converged = options.sketch, options.l2, jnp.array(True)
    if S is None:
        X = Centred.of(dense_if_small(features), axes, centre=options.intercept)
        W, converged = _solve_exactly(X, Y, l2, options.max_steps, axes)
    else:
        X = Centred.of(features, axes, centre=options.intercept)
        start = first_row(X.shape[0], axes)
        SX, SY = lax.psum((sketch_centred(S, X, start), sketch_centred(S, Y, start)), axes)
        if options.precondition:
            W, converged = _solve_with_help(X, Y, SX, SY, l2, options.max_steps, axes)
        else:
            W = solve_dense(SX, SY, l2)
    return W, matmul(X.mean, W), flag(~converged, Status.MAX_STEPS)


def _solve_exactly(
    X: Centred, Y: Centred, l2: Array, max_steps: int, axes: Axes
) -> tuple[Array, Array]:
    rows, p = total_rows(X.matrix, axes), X.shape[1]
    if not X.is_sparse and not axes and rows < p:
        return solve_dense(X.to_dense(), Y.to_dense(), l2), jnp.array(True)
    if p <= MAX_SUMMARY_ORDER or (not X.is_sparse and p <= X.shape[0]):
        return solve_tall(X, Y, l2, axes), jnp.array(True)
    return solve_iteratively(X, Y.to_dense(), l2, max_steps, axes)


def _solve_with_help(
    X: Centred, Y: Centred, SX: Array, SY: Array, l2: Array, max_steps: int, axes: Axes
) -> tuple[Array, Array]:
    sketched = factorise(*lax.stop_gradient((as_is(SX), as_is(SY), l2)), ())
    # A sketch that has lost rank hides directions from the iteration; all the rows hide none.
    sketched = replace_if(
        ~sketched.has_full_rank, sketched, lambda: factorise(*lax.stop_gradient((X, Y, l2)), axes)
    )
    return solve_preconditioned(X, Y.to_dense(), l2, sketched, max_steps, axes)
