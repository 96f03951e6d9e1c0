"""Ridge and OrthogonalMatchingPursuit against scikit-learn's."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

import jcs
from jcs.sklearn import OrthogonalMatchingPursuit, Ridge
from tests.support import assert_close, assert_compiles_nothing

rng = np.random.default_rng(0)
X = rng.uniform(1, 2, (103, 12)) * (rng.random((103, 12)) < np.linspace(0.2, 1, 12))
Y = X[:, [1, 4, 11]] @ [[3, 1], [-2, 2], [4, -3]] + 5 + 0.1 * rng.standard_normal((103, 2))
y, weights = Y[:, 0], rng.integers(0, 4, 103)

slow = pytest.mark.slow
CASES = [
    pytest.param(np.array, y, True, id="plain"),
    pytest.param(np.array, Y, False, id="two targets, no intercept", marks=slow),
    pytest.param(scipy.sparse.csc_matrix, Y, True, id="sparse", marks=slow),
    pytest.param(scipy.sparse.coo_array, y, False, id="sparse, no intercept", marks=slow),
]


@pytest.mark.parametrize(("kind", "y", "intercept"), CASES)
def test_ridge_agrees_with_scikit_learn(kind, y, intercept):
    ours = Ridge(3.0, fit_intercept=intercept).fit(kind(X), y, weights)
    theirs = linear_model.Ridge(3.0, fit_intercept=intercept).fit(X, y, weights)
    assert_close(ours.coef_, theirs.coef_)
    assert np.allclose(ours.intercept_, theirs.intercept_, atol=1e-4)
    assert_close(ours.predict(kind(X)), theirs.predict(X), 1e-5)
    assert_close(ours.model_.predict(kind(X)), theirs.predict(X), 1e-5)


@slow
def test_padding_leaves_the_shortest_solution_of_a_wide_problem():
    ours = Ridge(0).fit(scipy.sparse.csr_array(X[:7]), y[:7])
    assert_close(ours.coef_, linear_model.LinearRegression().fit(X[:7], y[:7]).coef_, 1e-4)


@pytest.mark.parametrize("limit", ["n_nonzero_coefs", pytest.param("tol", marks=slow)])
@pytest.mark.parametrize(("kind", "y", "intercept"), CASES)
def test_omp_agrees_with_scikit_learn_on_unit_columns(kind, y, intercept, limit):
    limit = {limit: 3 if limit == "n_nonzero_coefs" else 40.0 if intercept else 400.0}
    ours = OrthogonalMatchingPursuit(fit_intercept=intercept, **limit).fit(kind(X), y, weights)
    rows, targets = X.repeat(weights, 0), y.repeat(weights, 0)
    norms = np.linalg.norm(rows - intercept * rows.mean(0), axis=0)
    theirs = linear_model.OrthogonalMatchingPursuit(fit_intercept=intercept, **limit)
    theirs.fit(rows / norms, targets)
    assert_close(ours.coef_, theirs.coef_ / norms, 1e-4)
    assert_close(ours.predict(kind(X)), theirs.predict(X / norms), 1e-4)
    assert np.array_equal(ours.n_iter_, theirs.n_iter_)
    assert ours.n_nonzero_coefs_ == theirs.n_nonzero_coefs_


@slow
def test_omp_warns_of_a_tolerance_out_of_reach():
    exact = OrthogonalMatchingPursuit(tol=0).fit(X, 2 * X[:, 3])
    assert_close(exact.coef_, 2 * np.eye(12)[3])
    with pytest.warns(ConvergenceWarning, match="Raise tol"):
        OrthogonalMatchingPursuit(tol=0.01).fit(X, y)


@slow
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_omp_sees_a_column_far_from_zero_and_never_a_constant_one(kind):
    far = np.full(X.shape, 0.1)
    far[:, 2] = 1e9 + X[:, 4]
    with pytest.warns(ConvergenceWarning, match="RANK_DEFICIENT"):
        ours = OrthogonalMatchingPursuit(n_nonzero_coefs=3).fit(kind(far), y)
    assert_close(ours.coef_, np.eye(12)[2] * np.polyfit(far[:, 2] - 1e9, y, 1)[0])


@pytest.mark.parametrize("estimator", [Ridge(), OrthogonalMatchingPursuit(n_nonzero_coefs=3)])
def test_folds_of_any_size_share_a_program(estimator):
    estimator.fit(X, y)
    with assert_compiles_nothing():
        assert cross_val_score(estimator, X, y, params={"sample_weight": weights}).min() > 0.95


def test_an_offset_is_held_and_overflow_is_an_error():
    assert_close(Ridge().fit(X + 1e9, y).coef_, Ridge().fit(X, y).coef_, 1e-6)
    with pytest.raises(jcs.SolveError, match="NONFINITE"), np.errstate(over="ignore"):
        Ridge(0).fit(X * 1e-10, y * 1e300 * (X[:, 0] > 0))


@pytest.mark.parametrize(
    ("estimator", "weights", "message"),
    [
        (Ridge(-1), None, "alpha must be finite and zero or positive"),
        (Ridge([1, 2]), None, "alpha must be one number"),
        (Ridge(), -weights, "sample_weight must be finite and zero or positive"),
        (Ridge(), weights[1:], "one weight for each row"),
        (OrthogonalMatchingPursuit(n_nonzero_coefs=13), None, "X has 12 feature"),
        (OrthogonalMatchingPursuit(n_nonzero_coefs=0), None, "n_nonzero_coefs must be at least 1"),
        (OrthogonalMatchingPursuit(tol=-1), None, "tol must be finite"),
    ],
)
def test_bad_arguments_are_named(estimator, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimator.fit(X, y, weights)
