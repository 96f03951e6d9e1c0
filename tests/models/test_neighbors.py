"""`nearest` against every distance in float64, and sketch and kNN against its definition."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import jcs
from tests.support import assert_close, assert_lowers_for_accelerators

rng = np.random.default_rng(0)
CLOUD = rng.standard_normal((1301, 6))
KINDS = {
    "plain": CLOUD,
    "far from the origin": CLOUD + 1e4,
    "in clusters far apart": CLOUD + 1e4 * rng.integers(-1, 2, (1301, 1)),
    "with an outlier": np.r_[np.full((1, 6), 1e9), CLOUD[1:]],
    "with a sentinel": np.r_[np.full((1, 6), 3e38), CLOUD[1:]],
    "with many sentinels": np.where(np.arange(1301)[:, None] % 3, CLOUD * 1e30, CLOUD),
    "of every size": CLOUD
    * 10.0 ** np.random.default_rng(1).choice([-30, 0, 30], (1301, 1), p=[0.1, 0.8, 0.1]),
    "tiny": CLOUD * 1e-30,
    "huge": CLOUD * 1e30,
    "tied": np.sign(CLOUD),
    "all equal": 0 * CLOUD,
}


def split(rows):
    return np.split(rows.astype(np.float32), [1000])


@pytest.fixture(scope="module", params=["default", "portable"])
def seven_nearest(request):
    """An export takes the portable path."""
    search = jax.jit(lambda points, queries: tuple(jcs.nearest(points, queries, 7)))
    return search if request.param == "default" else jax.export.export(search)(*split(CLOUD)).call


@pytest.mark.parametrize("kind", KINDS)
def test_nearest_is_exact(seven_nearest, kind):
    points, queries = split(KINDS[kind])
    every = cdist(queries, points)
    indices, distances = seven_nearest(points, queries)
    np.testing.assert_array_equal(indices, np.argsort(every, kind="stable")[:, :7])
    np.testing.assert_allclose(distances, np.sort(every)[:, :7], rtol=1e-6)


def test_one_huge_point_hides_no_other():
    indices, distances = jcs.nearest([[0], [1], [2], [1e20]], [[2]], 1)
    assert (indices.tolist(), distances.tolist()) == ([[2]], [[0]])


@pytest.mark.parametrize("axes", [(None, 0), (0, None), (0, 0)])
def test_nearest_under_vmap(axes):
    stacks = CLOUD[:200].reshape(2, 100, 6), CLOUD[200:210].reshape(2, 5, 6)
    arguments = [x[0] if axis is None else x for x, axis in zip(stacks, axes, strict=True)]
    found = jax.vmap(lambda p, q: jcs.nearest(p, q, 3), axes)(*arguments)
    points, queries = (x[0 if axis is None else 1] for x, axis in zip(stacks, axes, strict=True))
    np.testing.assert_array_equal(found.indices[1], np.argsort(cdist(queries, points))[:, :3])


def test_all_points_of_a_sparse_matrix():
    points = CLOUD[:9] * (CLOUD[:9] > 0)
    indices, distances = jcs.nearest(scipy.sparse.csr_array(points), points[:2], 9)
    np.testing.assert_array_equal(indices, np.argsort(cdist(points[:2], points), kind="stable"))
    assert not distances[:, 0].any()


def test_nan_spoils_only_what_depends_on_it(seven_nearest):
    points, queries = split(CLOUD)
    clean, _ = seven_nearest(points, queries)
    queries[0, 0], queries[1, 0] = np.nan, np.inf
    indices, distances = seven_nearest(points, queries)
    assert np.isnan(distances[:2]).all() and np.all(indices[:2] == 1000)
    np.testing.assert_array_equal(indices[2:], clean[2:])
    points[5, 0] = np.nan
    assert np.isnan(seven_nearest(points, queries)[1]).all()


def test_distances_have_gradients():
    points, queries = np.float32([[0, 0], [10, 0]]), np.float32([[3, 4], [10, 0]])
    gradient = jax.grad(lambda q: jcs.nearest(points, q, 1).distances.sum())(queries)
    assert_close(gradient, [[0.6, 0.8], [0, 0]])


def test_memory_is_far_below_that_of_all_distances():
    shapes = [jax.ShapeDtypeStruct((rows, 16), np.float32) for rows in (10**6, 10**5)]
    portable = jax.export.export(jax.jit(lambda p, q: tuple(jcs.nearest(p, q, 10))))(*shapes)
    compiled = jax.jit(portable.call).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


def test_lowers_for_accelerators():
    assert_lowers_for_accelerators(lambda p, q: jcs.nearest(p, q, 7), *split(CLOUD))


X, QUERIES = CLOUD[:80].astype(np.float32), CLOUD[80:100].astype(np.float32)
X[0] = 0
Y = X @ rng.standard_normal((6, 4)) + rng.standard_normal((80, 4)) > 0.5
SKETCH = rng.standard_normal((30, 80)).astype(np.float32)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_votes_follow_the_definition(metric):
    V = np.linalg.lstsq(SKETCH @ X.astype(float), SKETCH @ Y)[0]
    distances = np.nan_to_num(cdist(QUERIES @ V, X @ V, metric), nan=1)
    votes = Y[np.argsort(distances)[:, :10]].sum(1)
    model = jcs.check(jcs.fit_sketched_knn(X, Y, SKETCH, metric=metric))
    assert_close(model.scores(QUERIES), votes / 10)
    np.testing.assert_array_equal(model.predict(QUERIES), votes >= 5)
    for needed in range(11):
        np.testing.assert_array_equal(
            model.predict(QUERIES, threshold=needed / 10), votes >= needed
        )


def test_nan_is_reported():
    model = jcs.fit_sketched_knn(np.where(X[1, 1] == X, np.float32(np.nan), X), Y, SKETCH)
    assert model.status == jcs.Status.NONFINITE
    assert np.isnan(model.scores(QUERIES)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jcs.nearest(X, QUERIES, 81), "only 80 points"),
        (lambda: jcs.nearest(X, QUERIES, 0), "at least 1"),
        (lambda: jcs.nearest(X, QUERIES[:, 1:], 1), "one length"),
        (lambda: jcs.nearest(scipy.sparse.eye_array(10**4), QUERIES, 1), "Compress"),
        (lambda: jcs.fit_sketched_knn(X, Y[1:], SKETCH), "80 rows"),
        (lambda: jcs.fit_sketched_knn(X, 2 * Y, SKETCH), "0 and 1"),
        (lambda: jcs.fit_sketched_knn(X, Y, SKETCH, neighbors=81), "neighbors"),
        (lambda: jcs.fit_sketched_knn(X, Y, SKETCH, metric="l1"), "cosine"),
        (lambda: jcs.fit_sketched_knn(X, Y, SKETCH).predict(X, threshold=5), "share"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_corel5k_gives_the_reference_f1(data_folder):
    folder = data_folder / "corel5k"
    train = jcs.data.read(folder / "Corel5k-train-sparse.arff.gz", labels=folder / "Corel5k.xml")
    test = jcs.data.read(folder / "Corel5k-test-sparse.arff.gz", like=train)

    def f1(sketch):
        model = jcs.check(jcs.fit_sketched_knn(train.X, train.Y, sketch))
        shares = np.asarray(model.scores(test.X))
        return [jcs.metrics.example_f1(test.Y, shares > t).mean() for t in (0.55, 0.45, 0.25)]

    np.testing.assert_allclose(f1(None), [0.127, 0.170, 0.247], atol=0.01)
    # The reference is a mean of draws that spread by up to 0.01.
    sketch = jcs.gaussian(jax.random.key(0), 1024, 4500)
    np.testing.assert_allclose(f1(sketch), [0.036, 0.071, 0.177], atol=0.02)
