"""`check`, and the generators of data."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

import jcs

KEY = jax.random.key(0)


def test_check_names_the_gravest_failure_its_place_and_a_remedy():
    good = jcs.omp(np.eye(2), [[1, 2], [3, 4]], 1)
    assert jcs.check(good) is good
    bad = jcs.omp([[1, 1], [0, 0]], [[1, 0], [1, 1], [np.nan, 0]], 2)
    with pytest.raises(jcs.SolveError, match=r"NONFINITE in 1 of 3 cases.*\[2\].*Clean") as caught:
        jcs.check({"good": good, "bad": bad})
    assert pickle.loads(pickle.dumps(caught.value)).status == jcs.Status.NONFINITE


def test_check_refuses_what_it_cannot_read():
    with pytest.raises(TypeError, match="no status"):
        jcs.check(np.zeros(3))
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda y: jcs.check(jcs.omp(np.eye(2), y, 1)))(np.ones(2))


def test_a_sparse_signal_has_a_uniform_support_of_traced_size():
    draw = jax.vmap(lambda key, k: jcs.data.sparse_signal(key, 10, k))
    ks = np.r_[0, 10, 11, -1, np.full(4000, 3)]
    X = np.asarray(draw(jax.random.split(KEY, len(ks)), ks))
    assert np.isnan(X[2:4]).all()
    assert np.count_nonzero(np.delete(X, [2, 3], 0), axis=1).tolist() == [0, 10] + [3] * 4000
    np.testing.assert_allclose((X[4:] != 0).mean(0), 0.3, atol=0.03)
    np.testing.assert_allclose(X[4:][X[4:] != 0].std(), 1, atol=0.03)
    with pytest.raises(ValueError, match="exceeds the length"):
        jcs.data.sparse_signal(KEY, 10, 11)
    with pytest.raises(TypeError, match="random key"):
        jcs.data.sparse_signal(0, 10, 1)


def test_sparse_classification_is_sparse_and_separable():
    X, y = map(np.asarray, jcs.data.sparse_classification(KEY, 200, 10, 3))
    assert (np.abs(X).sum(1) == 3).all() and set(y) == {-1, 1}
    assert scipy.optimize.linprog(
        np.zeros(10), -y[:, None] * X, -np.ones(200), bounds=(None, None)
    ).success


def test_sparse_multilabel_has_k_labels_that_explain_the_features():
    X, Y = map(np.asarray, jcs.data.sparse_multilabel(KEY, 2000, 50, 20, 3))
    assert (Y.sum(1) == 3).all()
    noise = X - Y @ np.linalg.lstsq(Y, X)[0]
    np.testing.assert_allclose(np.linalg.norm(noise, axis=1).mean(), 0.5, atol=0.02)
