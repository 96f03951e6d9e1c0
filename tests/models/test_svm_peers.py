"""Objectives on real data, in float32, within 0.1% of scikit-learn's in float64, or better."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, SVR, LinearSVC, LinearSVR

import jcs
from tests.oracles.svm import kernel_objective, objective

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def load(name, folder):
    if name == "digits":
        X, digit = load_digits(return_X_y=True)
        return X, 2 * (digit % 2) - 1
    if name == "abalone":
        data = jcs.data.read(folder / "abalone" / "abalone.trn.bz2")
        return data.X.toarray(), data.Y.astype(float)
    if name == "atp1d":
        data = jcs.data.read(folder / "atp1d" / "atp1d.arff.gz", labels=6)
        return data.X, data.Y[:, 0]
    data = jcs.data.read(folder / "reuters_acq" / "small_train.dat.gz")
    if name == "reuters":
        return data.X, data.Y
    return np.asarray(data.X @ jcs.srht(jax.random.key(0), 256, 9947).T, float), data.Y


def fit(X, y, epsilon, **options):
    if epsilon is None:
        return jcs.check(jcs.fit_svm(X, y, C=1.0, **options))
    return jcs.check(jcs.fit_svr(X, y, C=1.0, epsilon=epsilon, **options))


@pytest.mark.parametrize(
    ("name", "epsilon"),
    [("reuters", None), ("compressed", None), ("digits", None), ("abalone", 0.1), ("atp1d", 0.1)],
)
@pytest.mark.slow
def test_linear_against_liblinear(name, epsilon, request):
    X, y = load(name, name == "digits" or request.getfixturevalue("data_folder"))
    options = {"fit_intercept": False, "random_state": 0, "max_iter": 3000}
    if epsilon is None:
        peer = LinearSVC(loss="hinge", **options | {"max_iter": 100_000})
    else:
        peer = LinearSVR(epsilon=epsilon, **options)
    theirs = objective(X, y, peer.fit(X, y).coef_, 0, 1.0, epsilon)
    model = fit(X, y, epsilon)
    assert model.weights.dtype == np.float32
    assert objective(X, y, model.weights, 0, 1.0, epsilon) <= 1.001 * theirs
    if name == "atp1d":  # LIBLINEAR stalls far above the minimum here, so float64 is the judge.
        with jax.enable_x64():
            best = objective(X, y, fit(X, y, epsilon).weights, 0, 1.0, epsilon)
        assert best <= objective(X, y, model.weights, 0, 1.0, epsilon) <= 1.001 * best


@pytest.mark.slow
def test_intercept_against_libsvm():
    X, y = load("digits", None)
    peer = SVC(kernel="linear", tol=1e-2).fit(X, y)
    model = fit(X, y, None, intercept=True)
    ours = objective(X, y, model.weights, model.intercept, 1.0)
    assert ours <= 1.001 * objective(X, y, peer.coef_, peer.intercept_, 1.0)


@pytest.mark.parametrize(("name", "epsilon", "length"), [("digits", None, 30), ("abalone", 0.1, 1)])
@pytest.mark.slow
def test_kernel_against_libsvm(name, epsilon, length, request):
    X, y = load(name, name == "digits" or request.getfixturevalue("data_folder"))
    X, y, gamma = X[:1500], y[:1500], 0.5 / length**2
    peer = (SVC(gamma=gamma) if epsilon is None else SVR(gamma=gamma, epsilon=epsilon)).fit(X, y)
    coefficients = np.zeros(len(X))
    coefficients[peer.support_] = peer.dual_coef_[0]
    model = fit(X, y, epsilon, kernel=jcs.gaussian_kernel(length), intercept=True)
    K = rbf_kernel(X, gamma=gamma)
    ours = kernel_objective(K, y, model.coefficients, model.intercept, 1.0, epsilon)
    theirs = kernel_objective(K, y, coefficients, peer.intercept_, 1.0, epsilon)
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert np.mean(np.abs(np.asarray(model.predict(X)) - peer.predict(X))) < 0.02
