"""`fit_ridge` against LAPACK and scikit-learn, on each of its paths."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel

import jcs
from tests.oracles.ridge import problem, ridge, with_condition
from tests.support import assert_close, assert_gradient_matches, assert_lowers_for_accelerators

KEY = jax.random.key(0)
X, Y = problem()
SKETCH = jcs.gaussian(KEY, 48, len(X))


def assert_solves(X, Y, l2, *, intercept=True, rtol=1e-4, **options):
    model = jcs.check(jcs.fit_ridge(X, Y, l2=l2, intercept=intercept, **options))
    S = None if options.get("precondition") else options.get("sketch")
    X = X.to_dense() if isinstance(X, jcs.SparseMatrix) else X
    W, b = ridge(X, Y, l2, S=S, intercept=intercept)
    assert_close(model.weights, W, rtol)
    assert_close(model.intercept, b, 10 * rtol)
    return model


def changed(matrix, column, values):
    matrix = matrix.copy()
    matrix[:, column] = values
    return matrix


@pytest.mark.parametrize(
    ("X", "y", "expected"),
    [
        (np.zeros((3, 2)), [1, 2, 3], [0, 0]),
        ([[1, 1], [1e-4, 0], [0, 1e-4]], [3, 1e-4, 2e-4], [1, 2]),
        (np.ones((3, 2), np.int8), [2, 2, 2], [1, 1]),
    ],
)
def test_small_hard_cases_in_float32(X, y, expected):
    model = jcs.check(jcs.fit_ridge(X, y, l2=0))
    assert model.weights.dtype == np.float32
    np.testing.assert_allclose(model.weights, expected, atol=2e-3)


AWKWARD = {
    "plain": X,
    "twin columns": changed(X, 1, X[:, 0]),
    "dependent columns of unlike size": changed(X, 1, 64 * X[:, 0]),
    "a constant column": changed(X, 1, 0.1),
    "one-hot columns": changed(X, slice(4), np.eye(4)[np.arange(len(X)) % 4]),
    "one huge column": changed(X, 5, 1e7 * X[:, 5]),
    "huge and twin columns": changed(changed(X, 1, X[:, 0]), 5, 1e7 * X[:, 5]),
    "far from the origin": X + 1e4,
}


@pytest.mark.parametrize("l2", [0.0, 3.0])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_columns(name, l2):
    assert_solves(AWKWARD[name], Y, l2)


@pytest.mark.parametrize("name", ["twin columns", "a constant column", "far from the origin"])
def test_awkward_columns_with_a_sketch(name):
    assert_solves(AWKWARD[name], Y, 0.0, sketch=SKETCH)
    assert_solves(AWKWARD[name], Y, 0.0, sketch=SKETCH, precondition=True)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_any_scale(size):
    assert_solves(X * np.float32(size), Y * np.float32(size), 0.0)
    assert_solves(X * np.float32(size), Y * np.float32(size), 0.0, sketch=SKETCH, precondition=True)


def test_ill_conditioned_float32():
    hard = with_condition(1e4, *X.shape)[0].astype(np.float32)
    assert_solves(hard, hard @ Y[:12] + 1, 0.0, rtol=2e-3)


@pytest.mark.parametrize("l2", [0.0, 3.0])
def test_far_more_features_than_rows(l2):
    wide, targets = problem(20, 50_000)
    if not l2:
        wide[1] = wide[0]
    assert_solves(wide, targets, l2)


def large_sparse(rows, features, density):
    rng = np.random.default_rng(0)
    S = scipy.sparse.random_array((rows, features - 1), density=density, rng=rng)
    years = 2000 + rng.random((rows, 1))
    return scipy.sparse.hstack([S, years]).tocsr().astype(np.float32)


def test_tall_sparse_data_in_blocks():
    S = large_sparse(140_001, 121, 0.01)
    targets = scipy.sparse.csr_array(S[:, :2] + S[:, 2:4])
    model = jcs.check(jcs.fit_ridge(S, targets, l2=1.0, intercept=True))
    peer = Ridge(1.0).fit(S.toarray().astype(float), targets.toarray())
    assert_close(model.weights, peer.coef_.T, 1e-4)


@pytest.mark.parametrize("l2", [0.0, 0.5])
def test_large_sparse_data_by_iteration(l2):
    S = large_sparse(100, 200_000, 2e-4)
    S = scipy.sparse.vstack([S, S[:10]]).tocsr()
    targets = problem(110)[1]
    model = jcs.check(jcs.fit_ridge(S, targets, l2=l2, intercept=True))
    used = np.unique(S.indices)
    W, b = ridge(S[:, used].toarray(), targets, l2, intercept=True)
    assert_close(np.asarray(model.weights)[used], W, 1e-4)
    assert_close(model.intercept, b, 1e-3)


@pytest.mark.slow
def test_iteration_is_differentiable_lowers_and_sees_nan():
    S, targets = large_sparse(100, 200_000, 2e-4), problem(100)[1][:, 0]

    def fit(S, l2):
        return jcs.fit_ridge(S, targets, l2=l2, intercept=True)

    assert_lowers_for_accelerators(fit, jcs.SparseMatrix.from_scipy(S), np.float32(0.5))
    with jax.enable_x64():
        assert_gradient_matches(lambda l2: (fit(S.astype(float), l2).weights ** 2).sum(), 0.5)
    S.data[7] = np.nan
    assert fit(S, 0.5).status == jcs.Status.NONFINITE


def test_iteration_that_cannot_finish_says_so():
    S, targets = large_sparse(110, 200_000, 2e-4), problem(110)[1]
    assert jcs.fit_ridge(S, targets, l2=0.5, max_steps=2).status == jcs.Status.MAX_STEPS
    poor = jcs.gaussian(KEY, 16, len(X), max_m=48)
    model = jcs.fit_ridge(X, Y, l2=0.5, sketch=poor, precondition=True, max_steps=1)
    assert model.status == jcs.Status.MAX_STEPS
    assert np.isfinite(model.weights).all()


@pytest.mark.parametrize(
    "make", [jcs.srht, jcs.sparse_sign, jcs.fourier_rows], ids=lambda make: make.__name__
)
def test_sketches_of_sparse_data(make):
    sparse, targets = problem(density=0.4)
    sparse = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(sparse))
    assert_solves(sparse, targets, 0.5, sketch=make(KEY, 48, len(X)))


@pytest.mark.parametrize("max_m", [None, 48])
def test_rank_deficient_sketch_gives_the_shortest_weights(max_m):
    sketch = jcs.gaussian(KEY, 7, len(X), max_m=max_m)
    assert_solves(X, Y, 0.0, sketch=sketch)
    assert_solves(X, Y, 0.0, sketch=sketch, precondition=True)


def test_many_targets_need_few_preconditioned_steps():
    features, targets = problem(1200, 150, 10)
    sketch = jcs.sparse_sign(KEY, 900, 1200)
    assert_solves(features, targets, 0.5, sketch=sketch, precondition=True, max_steps=3)


def test_nan_in_a_row_that_the_sketch_skips():
    sampling = scipy.sparse.eye_array(48, len(X))
    spoilt = X.copy()
    spoilt[-1, 0] = np.nan
    assert jcs.fit_ridge(spoilt, Y, l2=1.0, sketch=sampling).status == jcs.Status.NONFINITE


@pytest.mark.parametrize("columns", [2, 4], ids=["by LSQR", "by refinement"])
@pytest.mark.parametrize("residual", [0, 1e-6, 1e-2])
@pytest.mark.slow
def test_preconditioning_is_as_accurate_as_lapack(x64, residual, columns):
    hard, U = with_condition(1e6, 2000, 40)
    rng = np.random.default_rng(1)
    W, noise = rng.standard_normal((40, columns)), rng.standard_normal((2000, columns))
    noise -= U @ (U.T @ noise)
    targets = hard @ W + residual * noise / np.linalg.norm(noise, axis=0)
    sketch = jcs.sparse_sign(KEY, 320, 2000)
    model = jcs.check(jcs.fit_ridge(hard, targets, l2=0, sketch=sketch, precondition=True))
    theirs = np.linalg.norm(scipy.linalg.lstsq(hard, targets)[0] - W)
    assert np.linalg.norm(np.asarray(model.weights) - W) <= 10 * theirs


KERNEL = jcs.gaussian_kernel(3.0)
GRAM = rbf_kernel(X.astype(float), gamma=1 / 18)


def test_kernel_ridge_matches_scikit_learn():
    model = jcs.check(jcs.fit_ridge(X, Y, l2=0.1, kernel=KERNEL))
    peer = KernelRidge(alpha=0.1, kernel="rbf", gamma=1 / 18).fit(X, Y)
    assert_close(model.predict(X + 0.3), peer.predict(X + 0.3), 1e-4)


@pytest.mark.parametrize("sketch", [None, SKETCH], ids=["exact", "sketched"])
def test_kernel_ridge_is_ridge_on_features_of_the_kernel(sketch):
    features = np.linalg.cholesky(GRAM)
    W, b = ridge(features, Y, 0.1, S=sketch, intercept=True)
    model = jcs.check(jcs.fit_ridge(X, Y, l2=0.1, kernel=KERNEL, sketch=sketch, intercept=True))
    assert_close(model.predict(X), features @ W + b, 1e-4)


def test_singular_kernel_matrix_says_so():
    twins = np.concatenate([X[:48], X[:48]])
    model = jcs.fit_ridge(twins, Y, l2=0.0, kernel=KERNEL)
    assert model.status == jcs.Status.RANK_DEFICIENT
    assert np.isfinite(model.coefficients).all()


def test_kernel_far_from_the_origin():
    far = X + np.float32(1e4)
    assert_close(KERNEL(far, far), rbf_kernel(far.astype(float) - 1e4, gamma=1 / 18), 1e-5)
    S = large_sparse(100, 200_000, 1e-4)
    used = S[:, np.unique(S.indices)].toarray().astype(float)
    assert_close(KERNEL(S, S), rbf_kernel(used - used.mean(0), gamma=1 / 18), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": Y[1:]}, "X has 96 rows, but Y"),
        ({"X": X[0]}, "X must be a matrix"),
        ({"X": X * 1j}, "X is complex"),
        ({"l2": -1}, "l2 must be"),
        ({"l2": [1, 2]}, "l2 must be one number"),
        ({"sketch": np.eye(12)}, "compress the features"),
        ({"precondition": True}, "needs a sketch"),
        ({"kernel": "rbf"}, "gaussian_kernel"),
        ({"X": np.ones((40_000, 1)), "Y": np.ones(40_000), "kernel": KERNEL}, "32768.*landmarks"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jcs.fit_ridge(**{"X": X, "Y": Y, "l2": 1.0} | arguments)


def real_problem(name, folder):
    if name == "digits":
        return load_digits(return_X_y=True)
    if name == "atp1d":
        data = jcs.data.read(folder / "atp1d/atp1d.arff.gz", labels=6)
    elif name == "abalone":
        data = jcs.data.read(folder / "abalone/abalone.trn.bz2")
    else:
        data = jcs.data.read(folder / "reuters_acq/small_train.dat.gz")
    if name == "reuters compressed":
        return np.asarray(data.X @ jcs.sparse_sign(KEY, 512, data.X.shape[1]).T, float), data.Y
    return data.X, data.Y


@pytest.mark.parametrize("name", ["digits", "abalone", "atp1d", "reuters", "reuters compressed"])
@pytest.mark.slow
def test_objective_matches_scikit_learn_on_real_data(data_folder, name):
    X, Y = real_problem(name, data_folder)

    def objective(W, b):
        W = np.asarray(W, float)
        return np.sum((X @ W + np.asarray(b) - Y) ** 2) + np.sum(W**2)

    model = jcs.check(jcs.fit_ridge(X, Y, l2=1.0, intercept=True))
    peer = Ridge(1.0, tol=1e-8).fit(X, Y)
    ours, theirs = (
        objective(model.weights, model.intercept),
        objective(peer.coef_.T, peer.intercept_),
    )
    assert ours <= 1.001 * theirs
