"""Fitting a support vector machine to any loss, and the models that result."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jcs._src.checks import as_level, static_int
from jcs._src.linalg import default_rtol, matmul, reciprocal, sum_of_squares
from jcs._src.models.inputs import all_finite, are_levels, as_sample_weight
from jcs._src.models.kernel import GaussianKernel, as_kernel, kernel_matrix
from jcs._src.models.linear import KernelModel, LinearModel
from jcs._src.models.margin.classes import Classes, Labels
from jcs._src.models.moments import for_quantizing
from jcs._src.planning.runner import with_late_fallback
from jcs._src.sharding import Axes, jit_on_any_mesh, on_shards
from jcs._src.solvers.box_dual.design import Features, Gram
from jcs._src.solvers.box_dual.problem import MarginProblem
from jcs._src.solvers.box_dual.solve import MarginSolution, solve
from jcs._src.solvers.centred import magnitudes
from jcs._src.sparse import Matrix, MatrixLike, SparseMatrix
from jcs._src.status import Status, flag, gravest, is_fatal

DEFAULT_MAX_STEPS = 20_000


class SupportVectorMachine(eqx.Module):
    """A linear or kernel function, with a certificate of how near to optimal it is.

    Attributes:
        function: The fitted function, whose `weights` (or kernel `coefficients`), `intercept`
            and `status` can also be read from here.
        gap: (primal − dual) / primal for each column: the objective is within this share of
            its minimum.
        steps: The steps taken for each column.
    """

    function: LinearModel | KernelModel
    gap: Float[Array, "*q"]
    steps: Int32[Array, "*q"]

    @property
    def weights(self) -> Float[Array, "p *q"]:
        if isinstance(self.function, KernelModel):
            raise AttributeError("A kernel model has no weights. Read its coefficients.")
        return self.function.weights

    @property
    def coefficients(self) -> Float[Array, "points *q"]:
        if isinstance(self.function, LinearModel):
            raise AttributeError("A linear model has no kernel coefficients. Read its weights.")
        return self.function.coefficients

    @property
    def intercept(self) -> Float[Array, "*q"]:
        return self.function.intercept

    @property
    def status(self) -> Int32[Array, ""]:
        return self.function.status


class SupportVectorRegressor(SupportVectorMachine):
    """What `fit_svr` returns."""

    def predict(self, X: MatrixLike) -> Float[Array, "rows *q"]:
        """The prediction for each row of X, which may be sparse."""
        return self.function.predict(X)


class SupportVectorClassifier(SupportVectorMachine):
    """What `fit_svm` returns. `classes.labels` lists the labels in the order of the scores."""

    classes: Classes

    def decision_function(self, X: MatrixLike) -> Float[Array, "rows *q"]:
        """A score for each row of X, or one for each class or label. Positive means present."""
        return self.function.predict(X)

    def predict(self, X: MatrixLike) -> Labels:
        """The label, or the row of labels, for each row of X. A row with NaN is refused."""
        return self.classes.decide(self.decision_function(X))


class MarginSettings(NamedTuple):
    """The options that every machine takes, once checked."""

    C: Float[Array, ""]
    sample_weight: Float[Array, " rows"] | None
    kernel: GaussianKernel | None
    intercept: bool
    rtol: Float[Array, ""]
    max_steps: int

    @classmethod
    def checked(
        cls,
        X: Matrix,
        C: Any,
        sample_weight: Any,
        kernel: Any,
        intercept: bool,
        rtol: Any,
        max_steps: int | None,
    ) -> "MarginSettings":
        if rtol is None:
            rtol = default_rtol(X.dtype)
        return cls(
            as_level(C, "C", X.dtype),
            as_sample_weight(sample_weight, X),
            None if kernel is None else as_kernel(kernel, X),
            bool(intercept),
            as_level(rtol, "rtol", X.dtype),
            DEFAULT_MAX_STEPS if max_steps is None else static_int(max_steps, "max_steps"),
        )


@jit_on_any_mesh
def _fit_machine(
    X: Matrix,
    targets: Array,
    epsilon: Array | None,
    settings: MarginSettings,
    status: Array | int,
    *,
    with_fallback: bool,
) -> tuple[tuple[LinearModel | KernelModel, Array, Array], Array]:
    """The function, gaps and steps for the ε-insensitive loss, or with no ε for the hinge loss.

    The hinge loss takes targets of ±1. `status` is what the caller has found wrong with them.
    The second result says whether those three are settled.
    """
    C, weights, kernel, _, rtol, *_ = settings
    columns = targets.reshape(len(targets), -1)
    weights = jnp.ones_like(columns[:, 0]) if weights is None else weights
    levels = [C, weights, rtol] + ([] if epsilon is None else [epsilon])
    is_valid = are_levels(levels) & (True if kernel is None else kernel.is_valid)
    status = gravest(
        jnp.asarray(status, jnp.int32),
        flag(~all_finite(X, columns), Status.NONFINITE),
        flag(~is_valid, Status.INVALID_ARGUMENT),
    )
    rows = X, columns, weights
    # With C = 0, a case that has already failed takes no steps to hold up the others.
    settings = settings._replace(C=jnp.where(is_fatal(status), 0, C), sample_weight=None)
    shared = epsilon, settings, with_fallback
    (w, b, gap, _, steps), sizes = on_shards(_solve_and_measure, rows, shared, summary=True)
    status = gravest(
        status,
        flag(~all_finite(w, b, gap), Status.NONFINITE),
        flag((gap > rtol).any(), Status.MAX_STEPS),
    )
    shape, spoiler = targets.shape[1:], jnp.where(is_fatal(status), jnp.nan, jnp.ones_like(C))
    w, b, gap = (spoiler * x for x in (w.T.reshape(-1, *shape), b.reshape(shape), gap))
    if kernel is None:
        function = LinearModel(w, b, status, **sizes)
    else:
        function = KernelModel(kernel, X, w, b, status)
    return (function, gap.reshape(shape), steps.reshape(shape)), status != Status.MAX_STEPS


# Most fits need no Newton step, and those are most of the program.
fit_machine = with_late_fallback(_fit_machine, remember=True)


def _solve_and_measure(
    rows: Any, shared: Any, axes: Axes
) -> tuple[MarginSolution, dict[str, Array]]:
    X, targets, weights = rows
    return _solve_columns(rows, shared, axes), for_quantizing(X, targets, weights, axes)


def _solve_columns(
    rows: tuple[Matrix, Array, Array], shared: tuple[Array | None, MarginSettings, bool], axes: Axes
) -> MarginSolution:
    epsilon, settings, may_factorise = shared
    if axes and settings.kernel is not None:  # Every row meets every other in the kernel.
        rows, axes = lax.all_gather(rows, axes, tiled=True), ()
    X, targets, weights = rows
    targets = targets.T
    if epsilon is None:
        signs, epsilon = targets[:, None], jnp.zeros((), weights.dtype)
    else:
        signs = jnp.stack([jnp.ones_like(targets), -jnp.ones_like(targets)], axis=1)

    # The intercept absorbs any shift, so the data moves to the origin, where floats are dense.
    origin, level = None, jnp.zeros_like(targets[:, 0])
    if settings.intercept:
        level = _centre(targets.T, weights, axes)
        if settings.kernel is None and not isinstance(X, SparseMatrix):
            origin = _centre(X, weights, axes)

    problems = MarginProblem(
        targets - level[:, None],
        signs,
        jnp.broadcast_to(settings.C * weights, targets.shape),
        jnp.broadcast_to(epsilon, level.shape),
        settings.intercept,
        axes,
    )
    kernel = settings.kernel
    design = Features(X, axes) if kernel is None else Gram(kernel_matrix(kernel, X))
    moved = design if origin is None else Features(jnp.asarray(X) - origin[None], axes)
    found = solve(moved, problems, settings.rtol, settings.max_steps, may_factorise)
    found = found._replace(b=found.b + level)
    if origin is None:
        return found
    found = found._replace(b=found.b - matmul(found.w, origin))
    given = Features(X, axes), dataclasses.replace(problems, targets=targets), found
    gap = jax.vmap(_gap_on, (None, 0, 0))(*lax.stop_gradient(given))
    return found._replace(gap=jnp.maximum(found.gap, gap))


def _gap_on(data: Features, problem: MarginProblem, found: MarginSolution) -> Float[Array, ""]:
    """The gap of a model on the data as it was given, beyond the rounding of its scores."""
    w, b = found.w, found.b
    terms = Features(magnitudes(data.X)).scores(jnp.abs(w)) + jnp.abs(b) + jnp.abs(problem.targets)
    rounding = 2 * jnp.finfo(w.dtype).eps * terms[None]
    lenient = dataclasses.replace(problem, epsilon=problem.epsilon + rounding)
    primal = lenient.primal(data.scores(w), b, sum_of_squares(w))
    return (primal - found.dual) * reciprocal(primal)


def _centre(values: Float[Array, "rows columns"], weights: Array, axes: Axes) -> Array:
    """The mean of the rows that have weight, or zero where outliers drag it far from the rest."""
    counts, values = (weights > 0).astype(values.dtype), lax.stop_gradient(values)
    fractions = counts / jnp.maximum(lax.psum(counts.sum(), axes), 1)
    mean = lax.psum(matmul(fractions, values), axes)
    is_drowned = (values != 0) & (jnp.abs(values) < jnp.abs(mean)[None] / 64)
    drowned = lax.psum(matmul(fractions, is_drowned.astype(values.dtype)), axes)
    return jnp.where(drowned < 1 / 4, mean, 0)
