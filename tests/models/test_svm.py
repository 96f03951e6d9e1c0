"""SVM, SVR and boosting on small problems. Most share one shape, and so one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jcs
from tests.oracles.svm import minimum, objective
from tests.support import assert_close, assert_gradient_matches, assert_lowers_for_accelerators

rng = np.random.default_rng(0)
X = rng.standard_normal((40, 5)).astype(np.float32)
SCORES = (X @ rng.standard_normal((5, 3)) + rng.standard_normal((40, 3)) + 1).astype(np.float32)
y, target = np.where(SCORES[:, 0] > 0, 1, -1), SCORES[:, 0]
ONES = np.ones(40, np.float32)
KEY = jax.random.key(0)


def svm(X=X, y=y, C=1.0, sample_weight=ONES, **options):
    return jcs.fit_svm(X, y, C=C, intercept=True, sample_weight=sample_weight, **options)


def svr(X=X, y=target, C=1.0, epsilon=0.2):
    return jcs.fit_svr(X, y, C=C, epsilon=epsilon, intercept=True)


def excess(model, best, X=X, y=y, C=1.0, epsilon=None):
    return 1 - best / objective(X, y, model.weights, model.intercept, C, epsilon)


@pytest.mark.parametrize("C", [1e-4, 1.0, 100.0])
def test_the_gap_bounds_the_distance_from_the_minimum(C):
    weights = np.random.default_rng(1).integers(0, 4, 40).astype(np.float32)
    best = minimum(X, y, C * weights, intercept=True)
    for rtol in (0.3, 1e-2, None):
        model = jcs.check(svm(C=C, sample_weight=weights, rtol=rtol))
        assert model.gap <= (rtol or 1e-4)
        assert -1e-6 <= excess(model, best, C=C * weights) <= model.gap + 1e-6


@pytest.mark.parametrize(("C", "epsilon"), [(0.01, 0.2), (1.0, 0.0), (100.0, 1.0)])
def test_svr_reaches_the_minimum(C, epsilon):
    model = jcs.check(svr(C=C, epsilon=epsilon))
    best = minimum(X, target, C, epsilon, intercept=True)
    assert -1e-6 <= excess(model, best, X, target, C, epsilon) <= model.gap + 1e-6 <= 1.01e-4


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_any_scale(scale):
    best = minimum(X, y, 1.0, intercept=True) / scale**2
    model = jcs.check(svm(X * np.float32(scale), C=scale**-2))
    assert abs(excess(model, best, X * scale, C=scale**-2)) < 1.1e-4
    model = jcs.check(svr(y=target * np.float32(scale), C=scale, epsilon=0.2 * scale))
    assert_close(model.weights / scale, svr().weights, 1e-2)


def test_the_intercept_is_not_penalised():
    assert_close(
        jcs.check(svm(X + 1000)).decision_function(X + 1000), svm().decision_function(X), 1e-2
    )
    assert_close(jcs.check(svr(y=target + 1e4)).predict(X) - 1e4, svr().predict(X), 1e-2)


def test_degenerate_data():
    for model in (svm(0 * X), svm(C=0.0), svm(sample_weight=0 * ONES), svr(epsilon=100.0)):
        assert not np.any(jcs.check(model).weights)
    assert svm(0 * X, np.sign(target + 1).astype(int)).intercept == pytest.approx(
        1, abs=1e-3
    )  # the commoner class
    assert_close(jcs.check(svr(y=ONES / 3, epsilon=0.0)).predict(X), ONES / 3)
    copies = np.tile(X[:8, [0, 0, 1, 1, 2]] * np.float32([1, 1, 1, 1, 0]), (5, 1))
    best = minimum(copies, y, 1.0, intercept=True)
    assert abs(excess(jcs.check(svm(copies)), best, copies)) < 1.1e-4


def test_zero_one_targets():
    model = jcs.fit_svm(np.eye(2), [1, 0], C=2)
    assert_close(model.weights, [1, -1])
    assert model.predict(np.eye(2)).tolist() == [1, 0]


@pytest.mark.parametrize("pair", [(0, 1), (-7, -3), (False, True), ("ham", "spam"), (1, 2**40)])
def test_any_two_labels(pair):
    model, plain = svm(y=np.where(y > 0, pair[1], pair[0])), svm()
    assert_close(model.weights, plain.weights)
    expected = np.where(plain.decision_function(X) > 0, pair[1], pair[0])
    np.testing.assert_array_equal(model.predict(X), expected)
    assert model.classes.labels.tolist() == list(pair)


def test_many_classes_are_one_against_all():
    labels = np.array([2, 5, 9])[SCORES.argmax(1)]
    model = jcs.check(svm(y=labels))
    scores = np.stack([svm(y=2 * (labels == c) - 1).decision_function(X) for c in (2, 5, 9)], 1)
    assert_close(model.decision_function(X), scores, 2e-2)
    best = np.asarray(model.decision_function(X)).argmax(1)
    np.testing.assert_array_equal(model.predict(X), np.array([2, 5, 9])[best])
    assert_close(svm(y=labels, classes=[9, 5, 2]).weights[:, ::-1], model.weights, 2e-2)


def test_a_label_matrix_with_single_class_columns():
    Y = np.stack([y > 0, 0 * y, 0 * y + 1], axis=1).astype(int)
    model = jcs.check(svm(y=scipy.sparse.csr_array(Y)))
    assert_close(model.weights[:, 0], svm().weights, 2e-2)
    np.testing.assert_array_equal(model.predict(100 * X)[:, 1:], Y[:, 1:])
    assert model.intercept[1:].tolist() == [-1, 1]


def test_vmap_over_c_and_labels_keeps_bad_cases_apart():
    Cs = np.float32([0.1, 30, -1, 1, 1, 1])
    Y = np.stack([y, -y, y, y, y, 0 * y]).astype(np.float32)
    Y[3, 0], Y[4, 0] = np.nan, 0.5
    models = jax.jit(jax.vmap(lambda C, y: svm(y=y, C=C)))(Cs, Y)
    assert [jcs.Status(s).name[:3] for s in models.status] == [
        "OK",
        "OK",
        "INV",
        "NON",
        "INV",
        "OK",
    ]
    assert np.isnan(models.weights[2:5]).all()
    for i in (0, 1):
        found = objective(X, Y[i], models.weights[i], models.intercept[i], Cs[i])
        assert found == pytest.approx(minimum(X, Y[i], Cs[i], intercept=True), rel=1.1e-4)
    with pytest.raises(ValueError, match="vmap"):
        models.predict(X)


def test_nan_and_running_out_of_steps_are_reported():
    for bad in (np.nan, np.inf, 1e30):
        model = svm(np.where(X[3, 2] == X, np.float32(bad), X))
        assert model.status != jcs.Status.OK
        assert np.isfinite(bad) or np.isnan(model.weights).all()
    assert svr(y=np.where(y > 0, np.float32(np.nan), target)).status == jcs.Status.NONFINITE
    model = svm(max_steps=3)
    assert (model.status, model.steps) == (jcs.Status.MAX_STEPS, 3)
    assert 1e-4 < excess(model, minimum(X, y, 1.0, intercept=True)) <= model.gap


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: svm(y=y[1:]), "40 rows"),
        (lambda: svm(C=-1.0), "C must be"),
        (lambda: svm(C=[1.0, 2.0]), "vmap"),
        (lambda: svm(sample_weight=-ONES), "sample_weight"),
        (lambda: svm(sample_weight=ONES[1:]), "sample_weight"),
        (lambda: svm(y=target), "fit_svr"),
        (lambda: svm(y=SCORES), "more than two values"),
        (lambda: svm(y=["a", None] * 20), "none missing"),
        (lambda: svm(classes=[0, 1]), "not in classes"),
        (lambda: svm(max_steps=0), "max_steps"),
        (lambda: svm(kernel="rbf"), "gaussian_kernel"),
        (lambda: svr(epsilon=-1.0), "epsilon"),
        (lambda: svm().predict(X[:, 1:]), "features"),
        (lambda: jax.jit(lambda X: svm(y=["a", "b"] * 20).predict(X))(X), "decision_function"),
        (lambda: jcs.fit_boosted_svm(KEY, X, y, m=2, rounds=0, C=1.0), "rounds"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_wide_sparse_matrix_stays_sparse():
    skewed = X * np.float32([30, 1, 1, 1, 0.1])
    wide = scipy.sparse.hstack([skewed, scipy.sparse.csr_array((40, 2**19), dtype=np.float32)])
    fit = jax.jit(lambda X: jcs.fit_svm(X, y, C=1.0, intercept=True))
    compiled = fit.lower(S := jcs.SparseMatrix.from_scipy(wide)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 40 * 2**19 * 0.75
    model = jcs.check(compiled(S))
    assert model.steps > 80  # so the Newton steps ran
    assert abs(excess(model, minimum(skewed, y, 1.0, intercept=True), wide)) < 1.1e-4


@pytest.mark.parametrize("kind", ["svm", "wide svr", "kernel svr"])
@pytest.mark.slow
def test_gradients_match_differences(kind, x64):
    data = np.random.default_rng(2).standard_normal((8, 20) if kind == "wide svr" else (24, 3))
    labels = np.sign(data[:, 0] + np.sin(7 * data[:, 1]))

    def prediction(parameters):
        X, (C, other) = parameters[:-1], jnp.exp(parameters[-1, :2] / 5)
        options = {"C": C, "intercept": True, "rtol": 1e-13}
        if kind == "svm":
            return jcs.fit_svm(X, labels[:-1], **options).decision_function(X[:2] + 1).sum()
        kernel = jcs.gaussian_kernel(other) if kind == "kernel svr" else None
        model = jcs.fit_svr(X, X[:, 0] ** 2, epsilon=other / 10, kernel=kernel, **options)
        return model.predict(X[:2] + 1).sum()

    assert_gradient_matches(prediction, data, rtol=1e-3, step=1e-4)


def test_derivatives_that_are_not_available_raise():
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.eval_shape(jax.hessian(lambda C: svm(C=C).intercept ** 2), 1.0)
    big = jax.ShapeDtypeStruct((5000, 5000), jnp.float32)
    with pytest.raises(NotImplementedError, match="Compress"):
        jax.eval_shape(jax.grad(lambda X: jcs.fit_svm(X, X[0], C=1.0).weights[0]), big)


def test_lowers_for_accelerators():
    assert_lowers_for_accelerators(lambda X, y: svm(X, y).predict(X), X, y.astype(np.int32))


def test_boosting_follows_adaboost():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((100, 30)).astype(np.float32)
    y = np.where(X.sum(1) > 0, 1, -1)

    def boost(m):
        return jcs.fit_boosted_svm(KEY, X, y, m=m, max_m=30, rounds=40, C=10.0)

    model = jcs.check(boost(3))
    weights = np.full(100, 0.01)
    for w, vote, error in zip(
        *map(np.asarray, (model.weights.T, model.votes, model.errors)), strict=True
    ):
        agreement = y * np.sign(X @ w)
        assert min(weights[agreement < 0].sum(), 0.5) == pytest.approx(error, abs=1e-4)
        assert vote == pytest.approx(np.log((1 - error) / error) / 2, abs=1e-4)
        weights *= np.exp(-vote * agreement)
        weights /= weights.sum()
    bound = np.prod(2 * np.sqrt(model.errors * (1 - model.errors)))
    assert np.mean(np.asarray(model.predict(X)) != y) <= bound < model.errors[0]

    model = jcs.check(boost(30))
    last = int(np.argmin(model.errors))
    assert model.errors[last] == 0
    assert not np.any(model.votes[last + 1 :])
    np.testing.assert_array_equal(model.predict(X), y)
