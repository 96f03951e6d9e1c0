"""Ranking labels, and models of a few bits a weight."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import jcs
from tests.support import assert_close

rng = np.random.default_rng(0)
X = rng.standard_normal((50, 30), np.float32) * (rng.random((50, 30)) < 0.3)
Y = rng.random((50, 13)) < np.linspace(0, 0.4, 13)


def test_rank_goes_by_signed_score_where_predict_goes_by_magnitude():
    scores = np.pad(
        np.float32([[1, -5, 3, 0, 2], [0, 0, -1, 0, 0], [np.nan] * 5]), [(0, 0), (0, 35)]
    )
    model = jcs.CompressedLabels(lambda x: x, np.eye(40))
    assert model.predict(scores, 3).indices[0].tolist() == [1, 2, 4]
    labels, found = model.rank(scores, 3)
    assert labels.tolist() == [[2, 4, 0], [2, 40, 40], [40] * 3]
    np.testing.assert_array_equal(found, [[3, 2, 1], [-1, -np.inf, -np.inf], [np.nan] * 3])
    precision = jcs.metrics.precision_at_k(scores > 1.5, model.rank(scores, 3), 2)
    np.testing.assert_array_equal(precision, [1, 0, np.nan])
    assert jcs.metrics.precision_at_k(np.ones((3, 41)), model.rank(scores, 3), 2)[1] == 0.5


def test_the_prior_follows_the_weighted_labels_and_reaches_amp():
    weights, code = np.arange(50) % 2, jcs.gaussian(jax.random.key(0), 8, 13)
    labels = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(Y))
    model = jcs.fit_compressed_labels(X, labels, code, l2=1, sample_weight=weights)
    assert_close(model.prior, np.minimum(3 * Y[1::2].mean(0), 0.5))
    expected = jcs.amp(code, model.regressor.predict(X), 3, prior=model.prior, rtol=0.14).x
    assert_close(model.predict(X, 3, decoder=jcs.amp).x, expected)
    nothing = functools.partial(jcs.amp, prior=np.zeros(13))
    assert not np.asarray(model.predict(X, 3, decoder=nothing).x).any()


@pytest.mark.parametrize(("bits", "error"), [(2, 0.5), (4, 0.12), (8, 0.007)])
def test_a_quantized_model_predicts_as_its_weights_say(bits, error):
    scales = np.geomspace(1e-5, 1e5, 13, dtype=np.float32)
    exact = jcs.fit_ridge(X, rng.standard_normal((50, 13), "f4") * scales, l2=1)
    model = exact.quantize(bits)
    assert model.levels.nbytes == 30 * -(-13 * bits // 8)
    weights = np.asarray(model.predict(np.eye(30))) / scales
    wanted = np.asarray(exact.weights) / scales
    assert error / 4 < np.linalg.norm(weights - wanted) / np.linalg.norm(wanted) < error
    for rows in (X, X[:2]) if bits == 4 else ():
        sparse = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(rows))
        assert_close(model.predict(sparse) / scales[None], rows @ weights)


def test_a_quantized_model_never_holds_all_its_weights():
    weights, queries = (jax.ShapeDtypeStruct(s, "f4") for s in [(20000, 4096), (8, 20000)])
    linear = jcs.fit_ridge(X, Y, l2=1)
    model = jax.eval_shape(lambda W: type(linear)(W, W[0], linear.status).quantize(4), weights)
    compiled = jax.jit(lambda model, X: model.predict(X)).lower(model, queries).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * weights.size / 10


def test_what_cannot_be_quantized_is_refused():
    with pytest.raises(ValueError, match="2, 4 or 8"):
        jcs.fit_ridge(X, Y, l2=1).quantize(3)
    with pytest.raises(TypeError, match="linear model"):
        jcs.CompressedLabels(lambda x: x, np.eye(3)).quantize(4)


@pytest.mark.parametrize("units", [[1, 1000], [1e-12, 1e12]])
def test_quantizing_does_not_depend_on_the_units_of_the_features(units):
    X = np.random.default_rng(0).standard_normal((2000, 2))
    model = jcs.fit_ridge(X * units, np.c_[X.sum(1), X[:, 1]], l2=0).quantize(8)
    np.testing.assert_allclose(model.predict(np.diag(units)), [[1, 0], [1, 1]], atol=0.01)


def test_quantizing_far_from_the_origin_costs_no_more_than_near_it():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 30), np.float32)
    Y = X @ rng.standard_normal((30, 13), np.float32)
    model = jcs.check(jcs.fit_ridge(X + 1000, Y, l2=1e-3, intercept=True).quantize(4))
    assert np.linalg.norm(np.asarray(model.predict(X + 1000)) - Y) < 0.13 * np.linalg.norm(Y)


@pytest.mark.parametrize(("usual", "count"), [(0, 50), (7, 20)])
def test_a_rare_feature_survives_quantizing(usual, count):
    rng = np.random.default_rng(0)
    Z = np.c_[rng.standard_normal((50000, 2)), np.full(50000, usual)].astype(np.float32)
    rare = rng.choice(len(Z), count, replace=False)
    Z[rare, 2] += 1000
    targets = Z[:, :2] + Z[:, 2:] * np.float32([1, 1e-3])
    model = jcs.fit_ridge(Z, targets, l2=1e-3)
    np.testing.assert_allclose(model.feature_moments[1, 2], Z[:, 2].std(dtype=float), rtol=1e-3)
    errors = model.quantize(8).predict(Z[rare]) - targets[rare]
    assert np.abs(errors).max() < 0.2


def test_weights_that_cancel_are_refused_with_the_bits_that_they_need():
    rng = np.random.default_rng(0)
    rest = rng.standard_normal((50, 30), np.float32)
    X = rest + 6 * rng.standard_normal((50, 1), np.float32)
    Y = (rest - rest.mean(1, keepdims=True)) @ rng.standard_normal((30, 13), np.float32)
    model = jcs.fit_ridge(X, Y, l2=1e-3, intercept=True)
    with pytest.raises(ValueError, match="need 8 bits"):
        model.quantize(4)
    assert_close(model.quantize(8).predict(X), Y, 0.05)
    traced = jax.jit(lambda model: model.quantize(4))(model)
    assert traced.status == jcs.Status.INVALID_ARGUMENT and np.isnan(traced.predict(X)).all()


@pytest.mark.slow
def test_ticket_prices_are_quantized_well_or_not_at_all(data_folder):
    data = jcs.data.read(data_folder / "atp1d" / "atp1d.arff.gz", labels=-6)
    with pytest.raises(ValueError, match="need all their 32 bits"):
        jcs.fit_ridge(data.X, data.Y, l2=1, intercept=True).quantize(4)
    model = jcs.fit_ridge(data.X, data.Y, l2=1e6, intercept=True)
    exact, rounded = (np.asarray(each.predict(data.X)) for each in (model, model.quantize(4)))
    assert np.linalg.norm(rounded - data.Y) < 1.01 * np.linalg.norm(exact - data.Y)


@pytest.mark.slow
def test_every_linear_fit_tells_quantize_about_its_features():
    X = np.float32([1, 1e4]) * np.random.default_rng(0).standard_normal((200, 2), np.float32)
    Y = np.c_[X @ np.float32([1, 1e-4]), X[:, 1] / 1e4]
    X += np.float32([50, 0])
    for model in (
        jcs.summarize(X, Y).fit(l2=0, intercept=True),
        jcs.fit_svr(X, Y, C=1, epsilon=0.01, intercept=True).function,
        jcs.fit_ridge(
            jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(X)), Y, l2=0, intercept=True
        ),
    ):
        assert_close(model.quantize(8).predict(X), Y, 0.01)
