"""64-bit data that float32 cannot hold gives the right answer, or an error that names x64."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import jcs
from jcs._src.models.inputs import near_origin
from jcs._src.precision import require_held
from tests.support import assert_close

KEY, KERNEL, i = jax.random.key(0), jcs.gaussian_kernel(3.0), np.arange(100)
T = 1.7e9 + i[:, None]
NEAR = np.c_[i, np.cos(i)]
FAR = NEAR + np.array([1.7e9, 0])
y = 0.5 * i + 3 * np.cos(i)
TAGS = np.c_[y > 20, np.cos(i) > 0]
TWO_DAYS = np.r_[T[:50] - 1e9, T[50:]]
PREDICT = jax.jit(lambda model, X: model.predict(X))


def refused():
    return pytest.raises(ValueError, match="x64")


@pytest.mark.parametrize(
    "times",
    [
        T,
        T.tolist(),
        pd.DataFrame(T),
        scipy.sparse.csr_array(T),
        1_700_000_000 * 10**9 + i[:, None],
        -1e6 + 1e-6 * i[:, None],
        np.where(i[:, None] == 3, 0, T),
        np.where(i[:, None] == 3, 1e20, T),
        np.where(i[:, None] > 80, T + 1e6 * i[:, None], T),
    ],
    ids=["seconds", "list", "frame", "sparse", "nanoseconds", "negative", "zero", "huge", "wide"],
)
def test_timestamps_find_themselves(times):
    asked = times[[10, 50]] if hasattr(times, "toarray") else np.asarray(times)[[10, 50]]
    indices, distances = jcs.nearest(times, asked, 1)
    assert indices.tolist() == [[10], [50]] and not distances.any()


def test_queries_keep_their_fractions():
    for points in T, 1e7 + i[:, None]:
        indices, distances = jcs.nearest(points, points[[10, 50]] + 0.75, 1)
        assert indices.tolist() == [[11], [51]] and distances.tolist() == [[0.25], [0.25]]


def test_float32_queries_serve_where_their_rounding_is_small_beside_the_spacing():
    rng = np.random.default_rng(0)
    for points in 1990 + i / 12, 100 + i / 1000, 1.7e9 + 3e6 * np.sort(rng.random(100)):
        indices, _ = jcs.nearest(points[:, None], np.float32(points[[10, 50], None]), 1)
        assert indices.tolist() == [[10], [50]]
    crowded = 1.7e9 + 3e6 * rng.random((10**5, 1))
    with refused():
        jcs.nearest(crowded, np.float32(crowded[:2]), 1)


def test_float32_queries_serve_where_their_rounding_is_small_beside_the_length():
    years = 1990 + i[:, None] / 12
    found = jcs.gaussian_kernel(0.1)(np.float32(years), years)
    assert_close(found, np.exp(-50 * (years - years.T) ** 2), 1e-3)
    for length, points in (1e-3, years), (1e4, T):
        with refused():
            jcs.gaussian_kernel(length)(np.float32(points), points)


@pytest.mark.parametrize("width", [1, 3])
def test_a_small_far_cluster_is_noticed_among_shuffled_points(width):
    rng = np.random.default_rng(width)
    points = rng.permutation(np.r_[rng.random((20000, width)), T * np.ones(width)])
    for call in lambda: jcs.nearest(points, points[:2], 1), lambda: KERNEL(points[:2], points):
        with refused():
            call()


@pytest.mark.parametrize("missing", [i == 0, i % 2 == 1], ids=["one", "half"])
def test_rows_of_no_weight_do_not_hide_an_offset(missing):
    X = np.where(missing[:, None], 0, FAR)
    model = jcs.fit_ridge(X, y, l2=0, intercept=True, sample_weight=1.0 - missing)
    assert_close(jcs.check(model).predict(FAR), y, 1e-5)


@pytest.mark.parametrize("longest", [60, 1, 1e-3])
def test_a_fit_that_rests_on_a_lost_difference_is_refused(longest):
    rng = np.random.default_rng(0)
    start, duration = 1.7e9 + 3e7 * rng.random(100), longest * rng.random(100)
    X, trend = np.c_[start, start + duration], (start - 1.7e9) / 3e7
    for given, intercept in (X, True), (X, False), (np.c_[rng.random((100, 40)), X], True):
        with refused():
            jcs.fit_ridge(given, duration, l2=0, intercept=intercept)
    sparse = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(duration[:, None]))
    with refused():
        jcs.fit_ridge(X, sparse, l2=0, intercept=True)
    assert_close(jcs.fit_ridge(X, trend, l2=1, intercept=True).predict(X), trend, 1e-3)
    for _ in range(20):
        noisy = jcs.fit_ridge(X, trend + rng.standard_normal(100), l2=1, intercept=True)
        assert np.isfinite(noisy.weights).all()


def test_ridge_keeps_its_origin_in_files_and_in_few_bits(tmp_path):
    for given in FAR, scipy.sparse.coo_array(FAR), FAR.tolist():
        model = jcs.check(jcs.fit_ridge(given, y, l2=0, intercept=True))
        assert_close(model.weights, [0.5, 3], 1e-5)
        assert_close(model.intercept, -0.85e9, 1e-5)
        assert_close(model.predict(given), y, 1e-5)
    jcs.save(tmp_path / "models", [model, model.quantize(8)])
    for loaded in jcs.load(tmp_path / "models"):
        assert_close(loaded.predict(FAR[[7]] + [0.5, 0]), y[[7]] + 0.25, 1e-4)
        with refused():
            PREDICT(loaded, FAR)
    with jax.enable_x64():
        assert_close(PREDICT(model, FAR), y, 1e-5)


def test_the_kernel_and_its_waves_see_differences_alone():
    expected = np.exp(-cdist(NEAR, NEAR, "sqeuclidean") / 18)
    assert_close(KERNEL(FAR, FAR), expected, 1e-5)
    long = 1.7e9 + np.r_[i[:70], 1e4 * i[70:]][:, None] * [1, 0]
    assert_close(KERNEL(long, long), np.exp(-cdist(long, long, "sqeuclidean") / 18), 1e-5)
    features = jcs.fourier_features(KEY, KERNEL, 2, 4096)
    early, late = np.asarray(features(FAR)), np.asarray(features(FAR[::-1]))[::-1]
    np.testing.assert_allclose(early @ late.T, expected, atol=0.08)


MODELS = {
    "kernel ridge": lambda X: jcs.fit_ridge(X, y, l2=0.1, kernel=KERNEL).predict,
    "labels": lambda X: (
        jcs.fit_compressed_labels(X, TAGS, np.eye(2), l2=1, intercept=True).regressor.predict
    ),
    "svm": lambda X: jcs.fit_svm(X, TAGS[:, 0], C=1, intercept=True).decision_function,
    "svr": lambda X: jcs.fit_svr(X, y, C=1, epsilon=0.1, kernel=KERNEL).predict,
    "boosted": lambda X: (
        jcs.fit_boosted_svm(KEY, X, TAGS[:, 0], m=2, rounds=2, C=1, intercept=True).predict
    ),
    "nystrom": lambda X: jcs.nystrom(KEY, KERNEL, X, 10),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_the_same_far_from_the_origin(name, tmp_path):
    method = MODELS[name](FAR)
    jcs.save(tmp_path / "model", getattr(method, "__self__", method))
    loaded = getattr(jcs.load(tmp_path / "model"), getattr(method, "__name__", "__call__"))
    assert_close(*(np.float32(x) for x in (loaded(FAR), MODELS[name](NEAR)(NEAR))), 3e-3)


@pytest.mark.slow
def test_the_nearest_timestamp_votes():
    labels = i[:, None] % 3 == np.arange(3)
    model = jcs.check(jcs.fit_sketched_knn(T, labels, None, neighbors=1))
    np.testing.assert_array_equal(model.predict(T + 0.25), labels)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jcs.fit_ridge(FAR, y, l2=0),
        lambda: jcs.fit_ridge(NEAR, T, l2=0, intercept=True),
        lambda: jcs.fit_ridge(1e-50 * NEAR, y, l2=0),
        lambda: jcs.fit_ridge(1e50 * NEAR, y, l2=0),
        lambda: jcs.fit_svm(FAR.astype(int), y > 20, C=1),
        lambda: jcs.fit_sketched_knn(FAR, TAGS, None, metric="cosine"),
        lambda: jcs.fit_sketched_knn(np.c_[T, TAGS, ~TAGS], TAGS, None),
        lambda: jcs.randomized_svd(KEY, FAR, 2),
        lambda: jcs.nearest(TWO_DAYS, TWO_DAYS, 1),
        lambda: jcs.nearest(T, np.float32(T), 1),
        lambda: KERNEL(TWO_DAYS, TWO_DAYS),
        lambda: jax.eval_shape(lambda key: jcs.fourier_features(key, KERNEL, 2, 8)(FAR), KEY),
    ],
)
def test_what_no_offset_can_mend_is_refused(call):
    with refused():
        call()


def assert_passes_untouched(X):
    require_held(X, "X")
    for kernel in None, KERNEL, jcs.gaussian_kernel(1e-4):
        assert near_origin(X, True, kernel)[1] is None


def test_ordinary_data_raises_no_alarm():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(9), 500)
    for X in (
        *(rng.random(shape) for shape in [(2, 10**5), (3, 10**5), (10**5, 1)]),
        np.c_[shares, shares.sum(1), np.full(500, 0.1), rng.integers(1900, 2030, 500)],
        np.c_[shares, np.exp(-1000 * shares), 1 / (1 + np.exp(-500 * (shares - 0.01)))],
        np.r_[shares[:9], shares[:9] * 3 / 3],
        np.linspace(0, 1, 10**6)[:, None],
        rng.lognormal(0, 3, (10**4, 1)),
        np.c_[shares, np.where(shares[:, 0] > 0.3, 999_999_999, shares[:, 1])],
        scipy.sparse.random_array((500, 500), rng=rng),
        scipy.sparse.csr_array((5, 5)),
    ):
        assert_passes_untouched(X)


@pytest.mark.slow
def test_real_data_raises_no_alarm(data_folder):
    for name, options in ("atp1d/atp1d.arff.gz", {"labels": -6}), ("abalone/abalone.trn.bz2", {}):
        data = jcs.data.read(data_folder / name, **options)
        assert_passes_untouched(data.X.astype(float))
        require_held(data.Y.astype(float), "Y")
