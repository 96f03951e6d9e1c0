"""SVC and SVR against LIBSVM."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import svm
from sklearn.exceptions import ConvergenceWarning

from jcs.sklearn import SVC, SVR
from tests.support import assert_close

rng = np.random.default_rng(0)
X = 2 * rng.standard_normal((90, 4)) * (rng.random((90, 4)) < 0.7)
target = X @ [1, -1, 0.5, 0] + rng.standard_normal(90)
y, weights = np.where(target > 1.5, "yes", "no"), rng.uniform(0.5, 2, 90)

slow = pytest.mark.slow
TIGHT = 1e-6  # a gap, which bounds the error of the scores by about its square root


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (np.array, {"kernel": "linear", "C": 0.1, "class_weight": "balanced"}),
        pytest.param(np.array, {"class_weight": {"yes": 3.0}}, marks=slow),
        pytest.param(np.array, {"gamma": "auto"}, marks=slow),
        pytest.param(np.array, {"gamma": 0.05, "C": 3}, marks=slow),
        pytest.param(scipy.sparse.csr_array, {}, marks=slow),
        pytest.param(scipy.sparse.csr_matrix, {"kernel": "linear", "C": 0.1}, marks=slow),
    ],
)
def test_svc_agrees_with_libsvm(kind, options):
    ours = SVC(rtol=TIGHT, **options).fit(kind(X), y, weights)
    theirs = svm.SVC(tol=1e-8, **options).fit(X, y, weights)
    assert_close(ours.decision_function(kind(X)), theirs.decision_function(X), 3e-3)
    assert ours.predict(kind(X)).tolist() == theirs.predict(X).tolist()
    assert ours.class_weight_.tolist() == theirs.class_weight_.tolist()
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=3e-3)
    assert hasattr(ours, "coef_") == hasattr(theirs, "coef_")
    if hasattr(theirs, "coef_"):
        assert_close(ours.coef_, theirs.coef_, 3e-3)
    else:
        assert not ours.model_.coefficients[len(X) :].any()


@slow
def test_many_classes_are_one_against_all():
    classes = np.array([10, 20, 30])[np.digitize(target, [-1, 1])]
    ours = SVC(kernel="linear", C=0.1, rtol=TIGHT, fit_intercept=False).fit(X, classes)
    theirs = svm.LinearSVC(loss="hinge", C=0.1, tol=1e-8, fit_intercept=False, max_iter=10**6)
    assert_close(ours.coef_, theirs.fit(X, classes).coef_, 3e-3)
    assert_close(ours.decision_function(X), theirs.decision_function(X), 3e-3)


@slow
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_svr_agrees_with_libsvm(kernel):
    options = {"kernel": kernel, "C": 2.0, "epsilon": 0.3}
    ours = SVR(rtol=TIGHT, **options).fit(X, target, weights)
    assert_close(
        ours.predict(X), svm.SVR(tol=1e-8, **options).fit(X, target, weights).predict(X), 3e-3
    )


@slow
def test_a_fit_that_is_cut_short_warns_and_an_overflow_raises():
    with pytest.warns(ConvergenceWarning, match="Raise max_steps"):
        SVC(kernel="linear", max_steps=1).fit(X, y)
    svc = SVC(kernel="linear").fit(X, y)
    with pytest.raises(ValueError, match="overflowed"), np.errstate(over="ignore"):
        svc.predict(np.sign(svc.coef_) * np.finfo(float).max)


@pytest.mark.parametrize(
    ("estimator", "labels", "message"),
    [
        (SVC(kernel="poly"), y, "Pass 'rbf' or 'linear'"),
        (SVC(gamma="big"), y, "Pass 'scale', 'auto'"),
        (SVC(gamma=0), y, "gamma must be finite and positive"),
        (SVC(C=0), y, "C must be finite and positive"),
        (SVC(class_weight={"yes": -1}), y, "class_weight must be finite"),
        (SVC(class_weight={"yes": 0, "no": 0}), y, "every row is zero"),
        (SVC(class_weight={"Yes": 2}), y, "not in class_weight"),
        (SVC(), ["no"] * 90, "only one class"),
        (SVR(epsilon=-1), target, "epsilon must be finite"),
    ],
)
def test_bad_arguments_are_named(estimator, labels, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, labels)
