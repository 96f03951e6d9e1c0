"""Compressed labels, their codes, and streaming."""

import functools
import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.preprocessing import normalize

import jcs
from jcs.metrics import precision_at_k
from tests.oracles.ridge import problem, ridge
from tests.support import assert_close

KEY = jax.random.key(0)
X, TARGETS = problem()
Y = (problem(targets=20)[1] > 5).astype(np.float32)
SPARSE_Y = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(Y))
CODE = jcs.hadamard_rows(KEY, 16, 20)
WEIGHTS, INTERCEPT = ridge(X, Y, 0.5, intercept=True)


def fit(Y, code):
    return jcs.check(jcs.fit_compressed_labels(X, Y, code, l2=0.5, intercept=True))


def keep_top(scores, k):
    return np.where(scores >= np.sort(scores)[:, [-k]], scores, 0)


def test_compressed_weights_are_the_full_ones_times_the_code():
    model = fit(SPARSE_Y, CODE)
    assert_close(model.regressor.weights, WEIGHTS @ np.asarray(CODE.to_dense()).T)


def test_a_complex_code_counts_as_its_two_parts():
    code = jcs.fourier_rows(KEY, 8, 20)
    expected = WEIGHTS @ np.asarray(code.to_dense()).T
    assert_close(fit(Y, code).regressor.weights, np.hstack([expected.real, expected.imag]))


def test_predict_decodes_the_regression():
    model = fit(SPARSE_Y, CODE)
    h = model.regressor.predict(X)
    assert_close(model.predict(X, 3).x, jcs.omp(CODE, h, 3).x)
    decoder = functools.partial(jcs.projection_decode)
    expected = keep_top(np.asarray(h) @ np.asarray(CODE.to_dense()), 3)
    assert_close(model.predict(X, 3, decoder=decoder, batch_size=40, max_k=5).x, expected)


def test_secoc_equals_one_against_all():
    top = fit(Y, jcs.hadamard_rows(KEY, 32, 20)).predict(X, 3, decoder=jcs.projection_decode)
    assert_close(top.x, keep_top(X @ WEIGHTS + INTERCEPT, 3))
    assert (np.diff(np.abs(top.values)) <= 0).all()


def test_principal_code_projects_and_adds_the_mean():
    V = np.linalg.svd(Y - Y.mean(0), full_matrices=False)[2][:5]
    scores = (X @ WEIGHTS + INTERCEPT - Y.mean(0)) @ V.T @ V + Y.mean(0)
    code = jcs.principal_code(Y, 5, max_m=16)
    top = fit(Y, code).predict(X, 3)
    assert_close(top.x, keep_top(scores, 3), 1e-4)
    h = (X @ WEIGHTS + INTERCEPT) @ V.T
    assert_close(top.residual_norm, np.linalg.norm(h - np.asarray(top.x) @ V.T, axis=1), 1e-4)


def test_principal_code_of_many_sparse_labels():
    rng = np.random.default_rng(0)
    common = rng.random((300, 40)) < 0.5 / np.arange(1, 41)
    rare = scipy.sparse.random_array((300, 50_000), density=2e-5, rng=rng) > 0
    labels = scipy.sparse.hstack([rare, common]).tocsr().astype(np.float32)
    used = np.unique(labels.indices)
    centred = labels[:, used].toarray() - labels[:, used].mean(0)
    code = np.asarray(jcs.principal_code(labels, 8).to_dense())
    assert_close(code @ code.T, np.eye(8))
    kept = np.linalg.norm(centred @ code[:, used].T, axis=0)
    assert_close(kept, np.linalg.svd(centred, compute_uv=False)[:8], 1e-3)


def test_a_trained_network_as_the_regressor():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (512, 2)).astype(np.float32)
    labels = np.eye(20, dtype=np.float32)[(points.prod(1) > 0).astype(int)]  # no line separates
    network = jcs.train(
        KEY,
        eqx.nn.MLP(2, 16, 32, 1, key=KEY),
        points,
        labels @ CODE.T,
        loss="squared",
        optimizer=optax.sgd(0.1, momentum=0.9),
        steps=400,
        batch_size=64,
    )
    model = jcs.check(jcs.CompressedLabels(network, CODE))
    top = model.predict(scipy.sparse.csr_array(points[:96]), 3)
    assert precision_at_k(labels[:96], top, 1).mean() > 0.9


def test_refusals():
    with pytest.raises(ValueError, match="one column for each label"):
        fit(Y[:, 1:], CODE)
    with pytest.raises(ValueError, match="at most one row of code"):
        jcs.principal_code(Y, 21)
    with pytest.raises(TypeError, match="decoder must be a function"):
        fit(Y, CODE).predict(X, 3, decoder="omp")
    for decoder in (jcs.lasso, functools.partial(jcs.lasso, max_k=3), jcs.basis_pursuit):
        with pytest.raises(TypeError, match=r"takes no k.*lasso_lars"):
            fit(Y, CODE).predict(X, 3, decoder=decoder)
    with pytest.raises(ValueError, match="Train it on the targets"):
        jcs.CompressedLabels(fit(Y, CODE).regressor, np.eye(20)).predict(X, 3)


def test_a_million_labels_need_no_large_array():
    rows, features, labels = 4096, 512, 2**20

    def job(X, entries, code):
        Y = jcs.SparseMatrix.from_coo(*entries, (rows, labels))
        model = jcs.fit_compressed_labels(X, Y, code, l2=1.0, intercept=True)
        return precision_at_k(Y, model.predict(X, 3), 3)

    def largest(jaxpr):
        sizes = [np.prod(var.aval.shape) for eqn in jaxpr.eqns for var in eqn.outvars]
        return max([1, *sizes, *map(largest, jaxprs_in(jaxpr))])

    def jaxprs_in(jaxpr):
        values = jax.tree.leaves([eqn.params for eqn in jaxpr.eqns])
        return [getattr(value, "jaxpr", value) for value in values if hasattr(value, "eqns")]

    index = jax.ShapeDtypeStruct((3 * rows,), np.int32)
    entries = index, index, jax.ShapeDtypeStruct((3 * rows,), np.float32)
    code = jax.eval_shape(lambda: jcs.hadamard_rows(KEY, 128, labels))
    traced = jax.make_jaxpr(job)(jax.ShapeDtypeStruct((rows, features), np.float32), entries, code)
    assert labels <= largest(traced.jaxpr) <= 32 * labels


def test_delicious(data_folder):
    train = jcs.data.read(data_folder / "delicious/delicious-train.arff.gz")
    test = jcs.data.read(data_folder / "delicious/delicious-test.arff.gz", like=train)
    code = jcs.hadamard_rows(KEY, 400, 983)
    model = jcs.fit_compressed_labels(normalize(train.X), train.Y, code, l2=1.0, intercept=True)
    top = jcs.check(model).predict(normalize(test.X), 10)
    assert precision_at_k(test.Y, top, 5).mean() >= 0.535


RCV1 = """
import re, sys, jax, jcs
data = jcs.data.read(sys.argv[1])
code = jcs.hadamard_rows(jax.random.key(0), 48, 101)
model = jcs.fit_compressed_labels(data.X, data.Y, code, l2=1.0, intercept=True)
print(jcs.metrics.precision_at_k(data.Y, jcs.check(model).predict(data.X, 5), 1).mean())
print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_rcv1_in_under_two_gigabytes(data_folder):
    # The two halves of this file number their labels differently, so no rows are held out.
    command = [sys.executable, "-c", RCV1, data_folder / "rcv1subset1/rcv1sub1.converted.txt.gz"]
    output = subprocess.check_output(command, text=True, env=os.environ | {"XLA_FLAGS": ""})
    precision, kilobytes = map(float, output.split())
    assert precision > 0.9
    assert kilobytes * 1024 < 2e9


def blocks(sketch, starts=(0, 24, 48, 72)):
    """Summaries of rows that drift, so that the means of blocks differ."""
    return [
        jcs.summarize(DRIFTING[i : i + 24], TARGETS[i : i + 24], sketch=sketch, start=i)
        for i in starts
    ]


DRIFTING = X + np.linspace(0, 3, len(X), dtype=np.float32)[:, None]
SKETCH = jcs.srht(KEY, 48, len(X))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("sketch", [None, SKETCH], ids=["exact", "sketched"])
def test_merged_summaries_give_the_model_of_one_call(sketch, intercept):
    a, b, c, d = blocks(sketch)
    model = jcs.check(d.merge(a).merge(b.merge(c)).fit(l2=0.5, intercept=intercept))
    W, offset = ridge(DRIFTING, TARGETS, 0.5, S=sketch, intercept=intercept)
    assert_close(model.weights, W, 1e-4)
    assert_close(model.intercept, offset, 1e-4)


def test_streaming_compressed_labels_from_sparse_blocks():
    sketch = jcs.sparse_sign(KEY, 48, len(X))
    features, labels = scipy.sparse.csr_array(X), scipy.sparse.csr_array(Y)
    summary = jcs.summarize(features[:48], labels[:48], code=CODE, sketch=sketch)
    model = jcs.check(summary.add(features[48:], labels[48:]).fit(l2=0.5, intercept=True))
    W, _ = ridge(X, Y @ np.asarray(CODE.to_dense()).T, 0.5, S=sketch, intercept=True)
    assert_close(model.regressor.weights, W, 1e-4)


def test_summaries_that_do_not_belong_together():
    def status(summaries):
        return functools.reduce(lambda a, b: a.merge(b), summaries).fit(l2=0.5).status

    other = jcs.srht(jax.random.key(1), 48, len(X))
    assert status(blocks(SKETCH, (0, 24, 24, 72))) == jcs.Status.INVALID_ARGUMENT
    assert status(blocks(SKETCH, (0,)) + blocks(other, (24,))) == jcs.Status.INVALID_ARGUMENT
    with pytest.raises(ValueError, match="cannot merge"):
        status(blocks(SKETCH, (0,)) + blocks(None, (24,)))
    with pytest.raises(ValueError, match="ends at row 120"):
        blocks(SKETCH, (72,))[0].add(X[:24], TARGETS[:24])
