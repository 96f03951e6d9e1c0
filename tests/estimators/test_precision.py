"""The dtype follows the data, whatever `jax_enable_x64` says."""

import pickle

import jax
import numpy as np
import pytest
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import jcs
from jcs.sklearn import (
    SVC,
    SVR,
    CompressedLabelClassifier,
    OrthogonalMatchingPursuit,
    RandomProjection,
    Ridge,
)
from tests.support import assert_close

rng = np.random.default_rng(0)
a, g = 100 * rng.standard_normal(100), 1e-5 * rng.standard_normal(100)
TWINS, y = np.c_[a, a + g], 1e5 * g
X = rng.standard_normal((90, 4))
target = X @ [1, -1, 0.5, 0]

slow = pytest.mark.slow


@pytest.mark.parametrize("jobs", [None, pytest.param(2, marks=slow)])
def test_ridge_tells_apart_columns_that_are_twins_in_float32(jobs):
    assert cross_val_score(Ridge(alpha=0), TWINS, y, n_jobs=jobs).min() > 1 - 1e-9


@slow
def test_omp_and_the_tagger_do_so_too():
    assert OrthogonalMatchingPursuit(n_nonzero_coefs=2).fit(TWINS, y).score(TWINS, y) > 1 - 1e-9
    expected = linear_model.LinearRegression(tol=1e-12).fit(TWINS, y > 0).predict(TWINS) > 0.5
    found = CompressedLabelClassifier(alpha=0).fit(TWINS, y > 0).predict(TWINS)
    assert found.tolist() == expected.tolist()


@slow
def test_a_pickled_svr_keeps_the_digits_of_its_points():
    times = 1.7e9 + X
    with jax.enable_x64():
        stored = pickle.dumps(SVR(gamma=0.25, rtol=1e-6).fit(times, target))
    expected = svm.SVR(gamma=0.25, tol=1e-8).fit(X, target).predict(X)
    assert_close(pickle.loads(stored).predict(times), expected, 3e-3)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.parametrize(
    ("estimator", "labels", "method"),
    [
        (Ridge(), target, "predict"),
        (RandomProjection(3, random_state=0), None, "transform"),
        pytest.param(OrthogonalMatchingPursuit(), target, "predict", marks=slow),
        pytest.param(SVC(), target > 0, "decision_function", marks=slow),
        pytest.param(
            CompressedLabelClassifier(3, random_state=0), X > 1, "decision_function", marks=slow
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_neither_the_flag_nor_a_pickle_changes_an_answer(estimator, labels, method, dtype):
    def answer(fitted):
        return getattr(pickle.loads(pickle.dumps(fitted)), method)(X.astype(dtype))

    with jax.enable_x64():
        fitted = clone(estimator).fit(X.astype(dtype), labels)
        expected = getattr(fitted, method)(X.astype(dtype))
    assert expected.dtype == dtype
    for other in fitted, clone(estimator).fit(X.astype(dtype), labels):
        np.testing.assert_array_equal(answer(other), expected, strict=True)


def test_a_model_whose_weights_cancel_is_not_handed_out_in_float32():
    ridge = Ridge(alpha=0).fit(TWINS, y)
    with pytest.raises(ValueError, match="x64"):
        ridge.model_.predict(TWINS)
    with jax.enable_x64():
        assert_close(ridge.model_.predict(TWINS), y, 1e-6)
    smooth = Ridge(alpha=1).fit(TWINS, a)
    assert_close(smooth.model_.predict(TWINS), smooth.predict(TWINS))


def test_targets_that_need_float64_get_it():
    features = X.astype(np.float32)
    assert_close(Ridge(0).fit(features, 1.7e9 + target).coef_, [1, -1, 0.5, 0], 1e-5)


def test_the_model_beneath_serves_in_either_mode(tmp_path):
    ridge = Ridge().fit(X, target)
    jcs.save(tmp_path / "model", ridge.model_)
    assert_close(jcs.load(tmp_path / "model").weights, ridge.coef_)
    with jax.enable_x64():
        np.testing.assert_array_equal(ridge.model_.weights, ridge.coef_, strict=True)
    far = Ridge().fit(1.7e9 + X, target)
    with pytest.raises(ValueError, match="x64"):
        jcs.save(tmp_path / "model", far.model_)
    assert far.score(1.7e9 + X, target) > 0.99
