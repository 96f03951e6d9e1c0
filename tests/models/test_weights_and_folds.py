"""Ridge with weights on the rows, to a tolerance, and on folds of sparse data."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge

import jcs
from tests.oracles.ridge import problem
from tests.support import assert_close, assert_compiles_nothing

X, Y = problem(60, 8, density=0.6)
COUNTS = np.arange(60) % 3
KEY = jax.random.key(0)


@functools.cache
def words():
    """Too large to factorise, with a few columns in most rows."""
    rng = np.random.default_rng(0)
    odds = 1 / np.arange(1, 9001)
    where = np.arange(2000).repeat(12), rng.choice(9000, 24000, p=odds / odds.sum())
    S = scipy.sparse.csr_array((rng.random(24000, np.float32), where), shape=(2000, 9000))
    targets = S @ rng.standard_normal((9000, 3), np.float32) + 5
    return S, targets * np.float32([1, 1e-6, 1e6]), rng.integers(0, 3, 2000)


@pytest.mark.parametrize(
    "options",
    [
        lambda rows: {},
        lambda rows: {"kernel": jcs.gaussian_kernel(3.0)},
        lambda rows: {"sketch": jcs.gaussian(KEY, 40, rows), "precondition": True},
    ],
    ids=["direct", "kernel", "preconditioned"],
)
@pytest.mark.slow
def test_a_whole_weight_repeats_its_row(options):
    rows = np.arange(60).repeat(COUNTS)
    fit = functools.partial(jcs.fit_ridge, l2=0.5, intercept=True)
    sparse = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(X))
    weighted = jcs.check(fit(sparse, Y, sample_weight=COUNTS, **options(60)))
    assert_close(weighted.predict(X), fit(X[rows], Y[rows], **options(60)).predict(X), 1e-4)


def test_a_rough_fit_is_within_its_tolerance_of_the_least_objective():
    S, targets, weights = words()
    peer = Ridge(0.5, solver="sparse_cg", tol=1e-10).fit(S.astype(float), targets, weights)

    def objective(W, b):
        return weights @ (S @ W + b - targets) ** 2 + 0.5 * (W * W).sum(0)

    def excess(rtol, **options):
        model = jcs.fit_ridge(
            S, targets, l2=0.5, intercept=True, sample_weight=weights, rtol=rtol, **options
        )
        found = objective(*(np.asarray(x, float) for x in (model.weights, model.intercept)))
        return model.status, (found / objective(peer.coef_.T, peer.intercept_) - 1).max()

    for rtol in 0.1, 1e-4:
        status, share = excess(rtol)
        assert status == jcs.Status.OK and rtol / 1000 < share <= rtol
    assert excess(1e-4, max_steps=2)[0] == jcs.Status.MAX_STEPS


def test_with_no_penalty_a_tolerance_proves_nothing_and_the_fit_is_exact():
    S, targets, _ = words()
    model = jcs.check(jcs.fit_ridge(S, targets[:, 0], l2=0, rtol=0.5))
    assert_close(model.predict(S), targets[:, 0], 1e-3)


@pytest.mark.slow
def test_folds_of_sparse_data_share_their_programs():
    S, _, _ = words()
    labels = scipy.sparse.csr_array(S[:, 3:43] > 0)

    def score(fold):
        is_held = np.arange(2000) % 10 == fold
        model = jcs.fit_compressed_labels(S[~is_held], labels[~is_held], code, l2=1, rtol=0.1)
        return float(
            jcs.metrics.precision_at_k(labels[is_held], model.rank(S[is_held], 1), 1).mean()
        )

    code = np.eye(40, dtype=np.float32)
    assert len({S[np.arange(2000) % 10 != fold].nnz for fold in range(3)}) == 3
    scores = [score(0)]
    with assert_compiles_nothing():
        scores += [score(1), score(2)]
    assert min(scores) > 0.8


def test_bad_weights_raise_or_get_a_status():
    for weights, message in (COUNTS[1:], "one weight for each"), (0 * COUNTS, "nothing to fit"):
        with pytest.raises(ValueError, match=message):
            jcs.fit_ridge(X, Y, l2=1, sample_weight=weights)
    cases = np.float32([COUNTS, COUNTS - 1, 0 * COUNTS])
    models = jax.vmap(lambda weights: jcs.fit_ridge(X, Y, l2=1, sample_weight=weights))(cases)
    assert models.status.tolist() == [0, *2 * [jcs.Status.INVALID_ARGUMENT]]
