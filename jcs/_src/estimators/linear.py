"""Linear regression: with a penalty, or with few coefficients."""

import dataclasses
import warnings
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning

from jcs._src.checks import static_int
from jcs._src.estimators.base import Data, Estimator, as_number, reported, row_weights, with_float64
from jcs._src.estimators.centring import centred, mean_row
from jcs._src.estimators.padding import narrowed, padded
from jcs._src.linalg import next_power_of_two
from jcs._src.models.ridge import fit_ridge
from jcs._src.recovery.greedy.omp import omp


class LinearRegressor(MultiOutputMixin, RegressorMixin, Estimator):
    coef_: np.ndarray
    intercept_: np.ndarray

    def predict(self, X: Data) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._queries(X) @ self.coef_.T + self.intercept_


class Ridge(LinearRegressor):
    """`fit_ridge` as an estimator: it minimises ‖Xw + b − y‖² + alpha·‖w‖².

    Args:
        alpha: The penalty, which may be zero.
        fit_intercept: Whether to fit b, which is not penalised.
        rtol: As for `fit_ridge`: a looser and quicker fit of a large sparse X.
        max_steps: As for `fit_ridge`.

    Attributes:
        coef_: Shaped (features,), or (targets, features) if y is a matrix.
        intercept_: One number, or one for each target.
        model_: What `fit_ridge` returned.

    Examples:
        >>> from jcs.sklearn import Ridge
        >>> ridge = Ridge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> [round(y, 3) for y in ridge.predict([[4.0]]).tolist()]
        [6.0]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        rtol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.rtol = rtol
        self.max_steps = max_steps

    @with_float64
    def fit(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Fits one target, or one for each column of y."""
        features, targets = self._with_targets(X, y, multi_output=True)
        rows, columns = features.shape
        features, targets, weights = padded(features, targets, row_weights(sample_weight, rows))
        model = fit_ridge(
            features,
            targets,
            l2=as_number(self.alpha, "alpha"),
            intercept=self.fit_intercept,
            sample_weight=weights,
            rtol=self.rtol,
            max_steps=self.max_steps,
        )
        self.model_ = self._named(narrowed(reported(model), columns), features, targets)
        self.coef_ = np.array(self.model_.weights).T
        self.intercept_ = np.array(self.model_.intercept)[()]
        return self


class OrthogonalMatchingPursuit(LinearRegressor):
    """`omp` as an estimator: least squares on a few features, which are chosen one at a time.

    It chooses as scikit-learn's would if every centred feature had unit norm, so the units of the
    features do not matter.

    Args:
        n_nonzero_coefs: The most features for each target. By default, a tenth of them.
        tol: Stop once the sum of squared residuals is at most this. It overrides `n_nonzero_coefs`.
        fit_intercept: Whether to fit an intercept. A sparse X stays sparse.

    Attributes:
        coef_: Shaped (features,), or (targets, features) if y is a matrix.
        intercept_: One number, or one for each target.
        n_nonzero_coefs_: The limit that was used, or None with `tol`.
        n_iter_: The steps taken for each target.
        model_: The `Recovery` of the coefficients.

    Examples:
        >>> from jcs.sklearn import OrthogonalMatchingPursuit
        >>> X = np.random.default_rng(0).standard_normal((20, 50))
        >>> pursuit = OrthogonalMatchingPursuit(n_nonzero_coefs=2).fit(X, 2 * X[:, 7] - X[:, 30])
        >>> np.flatnonzero(pursuit.coef_).tolist()
        [7, 30]
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        tol: float | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept

    @with_float64
    def fit(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Fits one target, or one for each column of y."""
        features, targets = self._with_targets(X, y, multi_output=True)
        targets = targets.toarray() if scipy.sparse.issparse(targets) else targets
        rows, columns = features.shape
        limit = self._limit(columns)
        features, targets, weights = padded(features, targets, row_weights(sample_weight, rows))
        x_mean, y_mean = (self.fit_intercept * mean_row(M, weights) for M in (features, targets))
        signals = np.sqrt(weights) * (targets - y_mean).T
        k = limit or min(rows, columns)
        noise = 0.0 if self.tol is None else as_number(self.tol, "tol") ** 0.5
        found = omp(
            centred(features, x_mean, weights),
            signals.astype(features.dtype),
            k,
            max_k=next_power_of_two(k),  # so that a search over k shares programs
            noise=noise,
        )
        residual = np.asarray(found.residual_norm)
        rounding = 100 * np.finfo(residual.dtype).eps * np.linalg.norm(signals, axis=-1)
        if limit is None and np.any(residual > noise + rounding):
            message = f"The squared residual stopped at {residual.max() ** 2:g}. Raise tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        indices = jnp.asarray(np.minimum(found.indices, columns))
        self.model_ = dataclasses.replace(reported(found), indices=indices, n=columns)
        self.coef_ = np.array(self.model_.x)
        self.intercept_ = (y_mean - self.coef_ @ x_mean[:columns]).astype(features.dtype)
        self.n_nonzero_coefs_, self.n_iter_ = limit, np.array(found.steps)[()]
        return self

    def _limit(self, features: int) -> int | None:
        if self.tol is not None:
            return None
        if self.n_nonzero_coefs is None:
            return max(features // 10, 1)
        if (limit := static_int(self.n_nonzero_coefs, "n_nonzero_coefs")) > features:
            raise ValueError(
                f"n_nonzero_coefs is {limit}, but X has {features} feature(s). Lower it."
            )
        return limit
