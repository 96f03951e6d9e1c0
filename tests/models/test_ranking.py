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
