"""Sparse weights, against dense arithmetic in float64."""

import math
import re

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge

import jcs
from jcs._src.kernels.runtime.target import Target, forced
from tests.support import assert_close

rng = np.random.default_rng(0)
X = (rng.standard_normal((90, 20)) + 1) * (rng.random((90, 20)) < 0.2)
Y = 1.0 * (X @ rng.standard_normal((20, 70)) + rng.standard_normal((90, 70)) > 4)
WEIGHTS = rng.random(90) * (np.arange(90) % 7 > 0)
TARGETS = {"kernel": Target("cpu"), "xla": Target("gpu", 2**13, kernels=False)}


def csr(M):
    return scipy.sparse.csr_array(M, dtype=np.float32)


def written_out(model):
    W = np.zeros((model.width, len(model.intercept) + 1))
    np.put_along_axis(W, np.asarray(model.labels), np.asarray(model.weights), 1)
    return W[:, :-1]


@pytest.fixture(params=TARGETS.values(), ids=TARGETS)
def each_target(request):
    with forced(request.param):
        yield


@pytest.mark.parametrize("intercept", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_it_chooses_by_covariance_fits_by_ridge_and_ranks_exactly(each_target, intercept):
    model = jcs.fit_sparse_labels(
        csr(X), csr(Y), 3, l2=0.5, intercept=intercept, sample_weight=WEIGHTS
    )
    assert model.status == jcs.Status.OK
    centred = X - intercept * np.average(X, 0, WEIGHTS)
    sizes = np.abs(centred.T @ (WEIGHTS[:, None] * Y))
    assert_close(np.take_along_axis(sizes, np.asarray(model.labels), 1), -np.sort(-sizes)[:, :3])
    W, scores = written_out(model), np.tile(intercept * np.average(Y, 0, WEIGHTS), (90, 1))
    for label in np.unique(model.labels):
        own = (np.asarray(model.labels) == label).any(1)
        peer = Ridge(0.5, fit_intercept=intercept).fit(X[:, own], Y[:, label], WEIGHTS)
        np.testing.assert_allclose(W[own, label], peer.coef_, atol=1e-5)
        scores[:, label] = peer.predict(X[:, own])
    labels, best = model.rank(csr(X), 6)
    assert_close(best, -np.sort(-scores)[:, :6])
    assert_close(best, np.take_along_axis(scores, np.asarray(labels), 1))


@pytest.mark.slow
def test_with_every_label_it_is_one_against_all_on_coherent_badly_scaled_features(each_target):
    features = ((X[:, :1] + 0.03 * X + 30) * np.geomspace(1e-3, 1e4, 20)).astype(np.float32)
    model = jcs.check(jcs.fit_sparse_labels(features, Y, 99, l2=1e-3, intercept=True))
    peer = Ridge(1e-3, solver="svd").fit(features.astype(float), Y)
    losses = [
        ((features @ W + b - Y) ** 2).sum() + 1e-3 * (W * W).sum()
        for W, b in [
            (written_out(model), np.asarray(model.intercept)),
            (peer.coef_.T, peer.intercept_),
        ]
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-4)


@pytest.mark.slow
def test_a_code_recovers_the_labels_of_weights_that_are_sparse():
    W = np.zeros((20, 200))
    np.put_along_axis(W, np.argsort(rng.random((20, 200)))[:, :3], 1 + rng.random((20, 3)), 1)
    code = jcs.gaussian(jax.random.key(0), 60, 200)
    # Each feature also moves with the next, whose labels would win by covariance.
    features = np.cumsum(rng.standard_normal((300, 20)), 1)
    found, by_covariance = (
        written_out(jcs.fit_sparse_labels(features, features @ W, 3, l2=1e-3, code=A))
        for A in (code, None)
    )
    assert_close(found, W, 1e-3)
    assert np.abs(by_covariance - W).max() > 1


@pytest.mark.slow
def test_predict_gives_the_ranking_or_every_score_and_flags_bad_rows(each_target):
    model, rows = jcs.fit_sparse_labels(X, Y[:, :5], 2, l2=1, intercept=True), X[:6].copy()
    rows[1], rows[2, 4] = 0, np.nan
    scores, good = rows @ written_out(model) + np.asarray(model.intercept), np.arange(6) != 2
    assert_close(model.predict(rows)[good], scores[good])
    labels, best = map(np.asarray, model.rank(csr(rows), 7))
    assert (labels[:, 5:] == 5).all() and (best[good, 5:] == -np.inf).all()
    assert np.isnan(best[2]).all() and np.isnan(model.predict(rows)[2]).all()
    found = jax.jit(lambda k: model.predict(rows, k, max_k=3))(2)
    assert found.status.tolist() == [0, 0, jcs.Status.NONFINITE, 0, 0, 0]
    assert_close(found.x[good], (scores * (scores >= np.sort(scores)[:, -2:-1]))[good])
    assert model.rank(csr(rows[:0]), 2).labels.shape == (0, 2)


def test_running_out_of_steps_is_a_status():
    model = jcs.fit_sparse_labels(X, Y, 30, l2=0.01, max_steps=1)
    assert model.status == jcs.Status.MAX_STEPS


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit_sparse_labels", "fit_compressed_labels"])
def test_hashed_features_cost_what_those_in_use_do(name, tmp_path):
    def fit(X):
        size = 3 if name == "fit_sparse_labels" else jcs.hadamard_rows(jax.random.key(0), 64, 70)
        return getattr(jcs, name)(X, Y, size, l2=1, intercept=True)

    small, places = csr(X), np.sort(rng.choice(2**24, 20, replace=False))
    wide = scipy.sparse.csr_array((small.data, places[small.indices], small.indptr), (90, 2**24))
    jcs.save(tmp_path / "model", fit(wide))
    assert (tmp_path / "model").stat().st_size < 10**5
    unseen = wide + scipy.sparse.csr_array(([9.0], ([0], [places[3] + 1])), wide.shape)
    for rows in unseen, jcs.SparseMatrix.from_scipy(unseen):
        found = jcs.load(tmp_path / "model").rank(rows, 2)
        assert_close(found.scores, fit(small).rank(small, 2).scores, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_nothing_has_the_size_of_the_labels_times_the_rows_or_features(platform):
    def matrix(*shape):
        index = jax.ShapeDtypeStruct((2**18,), np.int32)
        return jcs.SparseMatrix(index, index, jax.ShapeDtypeStruct((2**18,), np.float32), shape)

    def ranked(X, Y):
        return jcs.fit_sparse_labels(X, Y, 8, l2=1, intercept=True).rank(X, 5)

    traced = jax.jit(ranked).trace(matrix(10**5, 10**5), matrix(10**5, 10**6))
    shapes = re.findall(
        r"tensor<([\dx]+)x\w", traced.lower(lowering_platforms=(platform,)).as_text()
    )
    assert 10**6 <= max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= 2**28


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"Y": Y[:, 0]}, "a column for each label"),
        ({"rtol": 2}, "rtol must be"),
        ({"sample_weight": 0 * WEIGHTS}, "zero for every row"),
        ({"code": np.eye(3)}, "The code A has shape"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        jcs.fit_sparse_labels(**{"X": X, "Y": Y, "k": 2, "l2": 1} | change)
