"""Learners on very many rows, on data far wider than a kernel, and on one huge feature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import jcs
from jcs._src.kernels.gram import gram_matrix
from jcs._src.kernels.runtime.target import Target, forced
from jcs._src.solvers.centred import as_is
from jcs._src.solvers.ridge.certificate import RidgeSolution, closes_gap, is_minimum
from tests.oracles import svm
from tests.oracles.ridge import problem, ridge, with_condition
from tests.support import assert_close, assert_gradient_matches

TARGETS = {
    "cpu": Target("cpu"),
    "portable": Target("cpu", kernels=False),
    "gpu": Target("gpu", 2**27),
}
every_path = pytest.mark.parametrize("path", TARGETS.values(), ids=TARGETS)
WEIGHTS = np.float32([0.1, 0.2, 0.3, 0.4])
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tall():
    return jnp.asarray(np.random.default_rng(0).random((10**7, 4)) + 1, np.float32)


@every_path
def test_ridge_on_ten_million_rows(tall, path):
    with forced(path):
        assert_close(jcs.check(jcs.fit_ridge(tall, tall @ WEIGHTS, l2=0)).weights, WEIGHTS, 1e-3)


@every_path
def test_the_error_of_a_product_does_not_grow_with_its_inner_axis(path):
    X = np.full((2**22 + 5, 2), 0.1, np.float32)
    exact, A = len(X) * float(X[0, 0]) ** 2, jcs.as_operator(X)
    assert abs(np.cumsum(X[:, 0] ** 2)[-1] / exact - 1) > 1e-3  # as one term at a time gives it
    with forced(path):
        products = jax.jit(lambda A, X: (X[:, 0] @ A, A.T @ X[:, 0], A.T @ X, gram_matrix(X)))(A, X)
    for product in products:
        np.testing.assert_allclose(product, exact, rtol=1e-4)


def test_twin_columns_stay_twins_over_many_rows(tall):
    X = tall[: 10**6, np.array([0, 0, 2, 3])]
    summary = jcs.summarize(X, X @ WEIGHTS)
    for model in jcs.fit_ridge(X, X @ WEIGHTS, l2=0), summary.fit(l2=0):
        assert_close(jcs.check(model).weights, [0.15, 0.15, 0.3, 0.4], 1e-4)


def test_a_stream_of_many_blocks():
    X, Y = problem(8, 4)
    first = jcs.summarize(X, Y)
    summary = jax.lax.fori_loop(1, 10_000, lambda _, summary: summary.merge(first), first)
    assert_close(jcs.check(summary.fit(l2=0)).weights, ridge(X, Y, 0)[0], 1e-3)


def test_an_svm_on_many_copies_of_its_rows():
    X, Y = problem(16, 2, 1)
    y = np.sign(Y[:, 0] - np.median(Y))
    model = jcs.check(jcs.fit_svm(np.repeat(X, 2**14, 0), np.repeat(y, 2**14), C=2.0**-14))
    assert svm.objective(X, y, model.weights, 0, 1) <= 1.0002 * svm.minimum(X, y, 1)


@pytest.mark.parametrize("path", [TARGETS["cpu"], TARGETS["portable"]], ids=["cpu", "portable"])
def test_the_check_refuses_wrong_weights(path):
    X = with_condition(1e3, 96, 12)[0]
    Y, l2 = X @ problem(12, 3)[0] * [1, 1e-9, 1e9], np.float32(0)
    W, (_, sigma, Vt) = ridge(X, Y, 0)[0], np.linalg.svd(X)

    @jax.jit
    def passes(W, factor):
        found = RidgeSolution(W, factor, np.linalg.norm(np.float32(X), axis=0))
        return is_minimum(as_is(jnp.float32(X)), as_is(jnp.float32(Y)), l2, found, ())

    with forced(path):
        assert passes(W, Vt.T / sigma)
        assert not passes(W * [1, 1.01, 1], 0 * Vt)  # by the gradient alone
        weak = W + 3 * np.outer(Vt[-1], [0, 1e-9, 0])
        assert passes(weak, 0 * Vt)
        assert not passes(weak, Vt.T / sigma)  # by the Newton step alone


def test_the_duality_gap_refuses_wrong_weights():
    X, Y = problem(12, 40)
    alpha = np.linalg.solve(X @ X.T + np.eye(12, dtype=np.float32), Y)
    passes = jax.jit(lambda a: closes_gap(as_is(X), as_is(Y), jnp.float32(1), X.T @ a, a))
    assert passes(alpha)
    assert not passes(1.01 * alpha)


def test_a_derivative_is_nan_if_its_solve_ran_out():
    X, Y = problem()
    poor = jcs.gaussian(jax.random.key(0), 16, len(X))

    def slope(scale, max_steps):
        def loss(y):
            model = jcs.fit_ridge(X, y, l2=0.5, sketch=poor, precondition=True, max_steps=max_steps)
            return model.weights.sum(), model.status

        return jax.grad(loss, has_aux=True)(scale * Y[:, 0])

    # A target of zeros needs no steps, so only the derivative's own solve runs out.
    for scale, expected in (0, jcs.Status.OK), (1, jcs.Status.MAX_STEPS):
        gradient, status = slope(scale, 1)
        assert status == expected
        assert np.isnan(gradient).all()
    assert_close(slope(1, 100)[0], ridge(X, np.eye(len(X)), 0.5)[0].sum(0), 1e-4)


def test_fall_backs_raise_no_nan_alarm_in_streams_or_gradients():
    X, Y = problem()
    twins = X[:, [0, *range(11)]]
    with jax.debug_nans():
        jcs.check(jcs.summarize(twins, Y).fit(l2=0))
        assert jax.grad(lambda Y: jcs.fit_ridge(X + 100, Y, l2=1.0).weights.sum())(Y).any()


def spread_out(features):
    """Rows along a line far longer than the kernel, and one that is farther still."""
    X = np.random.default_rng(0).random((400, features)) / features**0.5
    X[:, 0], X[7, 0] = 2.3 * np.arange(400), 1e7
    return X.astype(np.float32)


def gaussian(X, Z, length):
    return np.exp(-cdist(X, Z, "sqeuclidean") / (2 * length**2))


def test_a_long_time_series_has_its_kernel():
    t = np.float32(2.3 * np.arange(4000))[:, None]
    assert_close(jcs.gaussian_kernel(2.0)(t, t), gaussian(t, t, 2.0), 1e-5)


@pytest.mark.parametrize("features", [9, 200, "sparse"])
def test_data_much_wider_than_the_kernel(features):
    X = given = spread_out(9 if features == "sparse" else features)
    if features == "sparse":
        given = scipy.sparse.hstack([X, scipy.sparse.csr_array((400, 2**15 + 2**14), dtype="f4")])
    assert_close(jcs.gaussian_kernel(2.0)(given, given), gaussian(X, X, 2.0), 1e-5)


def test_kernel_ridge_on_wide_data_and_its_derivative():
    X, y = spread_out(9), np.cos(np.arange(400, dtype=np.float32))
    K = gaussian(X, X, 2.0)
    model = jcs.check(jcs.fit_ridge(X, y, l2=0.1, kernel=jcs.gaussian_kernel(2.0)))
    assert_close(model.predict(X), K @ np.linalg.solve(K + 0.1 * np.eye(400), y), 1e-4)
    with jax.enable_x64():
        Z = X[10:40].astype(float)
        assert_gradient_matches(lambda Z: jcs.gaussian_kernel(Z[1, 1] + 1)(Z, Z + 0.1).sum(), Z)


def test_timestamps_get_their_weights_or_are_refused():
    i = np.arange(60)
    X, y = np.c_[1.7e9 + i, 0.01 * np.cos(i)], 0.5 * i + 3 * np.cos(i)
    assert_close(jcs.check(jcs.fit_ridge(X, y, l2=0, intercept=True)).weights, [0.5, 300], 1e-4)
    for given in X, scipy.sparse.coo_array(X), X.astype(int), X.tolist():
        with pytest.raises(ValueError, match=r"Column 0 of X.*x64"):
            jcs.fit_ridge(given, y, l2=0)
    with jax.enable_x64():
        assert_close(jcs.check(jcs.fit_ridge(X, y, l2=0, intercept=True)).weights, [0.5, 300], 1e-6)


@pytest.mark.parametrize("epsilon", [None, 0.25], ids=["svm", "svr"])
def test_a_machine_with_one_huge_feature(epsilon):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((200, 3))
        y = np.sign(X @ [1, -1, seed] + rng.standard_normal(200))
        X[:, 2] = 1e7 * (3 + X[:, 2])
        X = X.astype(np.float32).astype(float)
        fit, options = (jcs.fit_svm, {}) if epsilon is None else (jcs.fit_svr, {"epsilon": epsilon})
        model = jcs.check(fit(X, y, C=1.0, intercept=True, **options))
        found = svm.objective(X, y, model.weights, model.intercept, 1.0, epsilon)
        assert found <= 1.0002 * svm.least_objective(X, y, 1.0, epsilon, intercept=True)


def test_wide_ridge_with_one_huge_feature():
    X, Y = problem(12, 40)
    X[:, 5] *= 1e7
    assert_close(jcs.check(jcs.fit_ridge(X, Y, l2=1.0)).weights, ridge(X, Y, 1.0)[0], 1e-4)


@pytest.mark.parametrize("name", ["cpu", "gpu"])
def test_many_large_machines_take_their_newton_steps_in_turns(name):
    X, Y = problem(300, 64, 3)
    X, Y = X * np.geomspace(1, 1e3, 64, dtype=np.float32), np.sign(Y - np.median(Y, axis=0))
    with forced(Target(name, None if name == "cpu" else 2 * X.size)):
        model = jcs.check(jcs.fit_svm(X, Y, C=1.0))
    assert model.steps.min() > 128  # so the Newton steps ran
    found = svm.objective(X, Y[:, 2], model.weights[:, 2], 0, 1.0)
    assert found <= 1.0002 * svm.least_objective(X.astype(float), Y[:, 2], 1.0)


@pytest.mark.parametrize("huge", [1e10, -1e30])
def test_one_huge_value_spoils_neither_a_kernel_nor_its_derivative(huge):
    Z = np.random.default_rng(0).standard_normal((40, 9), np.float32)
    Z[0, 3], X = huge, Z[1:5] + np.float32(0.5)
    K = gaussian(X, Z, 2.0)
    assert_close(jcs.gaussian_kernel(2.0)(X, Z), K, 1e-5)
    gradient = jax.grad(lambda X: jcs.gaussian_kernel(2.0)(X, Z).sum())(X)
    assert_close(gradient, (K @ Z - K.sum(1, keepdims=True) * X) / 4, 1e-5)


def test_ridge_flags_a_column_that_its_offset_hides():
    x = np.random.default_rng(0).standard_normal(1000)
    for offset, l2, status in (1e4, 0, "OK"), (1e6, 0, "RANK_DEFICIENT"), (1e6, 1, "OK"):
        X = np.float32(np.c_[np.ones(1000), offset + x])
        assert jcs.fit_ridge(X, x, l2=l2).status == jcs.Status[status]
    assert_close(jcs.check(jcs.fit_ridge(X, x, l2=0, intercept=True)).weights, [0, 1], 1e-2)
