"""Distortions, widths and sparsity against NumPy and closed forms."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

import jcs
from jcs import theory
from tests.support import assert_close, assert_lowers_for_accelerators

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X, Y = np.split(RNG.standard_normal((10, 7)).astype(np.float32), [4], axis=1)
X[3] = 0
S = (RNG.standard_normal((8, 10)) / 3).astype(np.float32)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("make", [jcs.gaussian, jcs.fourier_rows])
def test_distortion_equals_that_of_the_gram_matrices_at_any_scale(make, kind):
    A = make(KEY, 3, 4)
    Z = X @ np.asarray(A.to_dense()).T
    before, after = X @ X.T, Z.conj() @ Z.T
    ratios = np.delete(np.diag(after), 3) / np.delete(np.diag(before), 3)
    for size in (1, 1e-25, 1e25):
        found = theory.distortion(A, kind(np.float32(size) * X))
        assert_close(found.norms, abs(ratios - 1).max())
        assert_close(found.inner_products, abs(after - before).max() / before.max())


@pytest.mark.parametrize("twist", [1, 1j])
def test_subspace_distortion_equals_that_of_an_orthonormal_basis(twist):
    A, data, targets = (np.float32(1) * (M + twist * M[::-1] / 2) for M in (S, X, Y))

    def eta(*columns):
        images = A @ scipy.linalg.orth(np.column_stack(columns))
        return abs(scipy.linalg.svdvals(images) ** 2 - 1).max()

    assert_close(theory.subspace_distortion(A, data), eta(data))
    assert_close(theory.subspace_distortion(A, data, targets), max(eta(data, y) for y in targets.T))


def test_subspace_distortion_depends_only_on_the_span():
    expected = theory.subspace_distortion(S, X[:, :2])
    redundant = np.column_stack([1e-20 * X[:, 0], 1e20 * X[:, 1], X[:, :2].sum(1), 0 * X[:, 0]])
    assert_close(theory.subspace_distortion(S, redundant, X[:, 0] - X[:, 1]), expected)
    assert_close(theory.subspace_distortion(S, scipy.sparse.csr_array(redundant)), expected)
    assert theory.subspace_distortion(S, 0 * X) == 0


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_gaussian_width_is_the_mean_of_a_chi_variable(precision, x64):
    for rank in (0, 1, 2, 14, 15, 40):
        data = np.diag(np.arange(40) < rank).astype(precision)
        expected = scipy.stats.chi.mean(rank) if rank else 0.0
        assert_close(theory.gaussian_width(data), expected)


def test_rademacher_width_is_near_the_mean_over_all_signs():
    signs = np.array(list(itertools.product([-1, 1], repeat=10)))
    exact = np.linalg.norm(signs @ scipy.linalg.orth(X), axis=1).mean()
    assert theory.rademacher_width(KEY, X, draws=4096) == pytest.approx(exact, abs=3 / 64)


def test_sparsity_error_takes_batches_and_a_traced_k():
    y = np.array([[3, -4j, 1], [0, 2, 0]], np.complex64)
    found = jax.vmap(lambda k: theory.sparsity_error(y, k))(np.array([1, 2, 3, 9, 0]))
    assert_close(found[:4], [[10 + 16, 0], [1 + 1 / 2, 0], [0, 0], [0, 0]])
    assert np.isnan(found[4]).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nonfinite_data_gives_no_finite_answer(bad):
    broken = X.copy()
    broken[2, 1] = bad
    found = [
        *jax.tree.leaves(theory.distortion(S[:3, :4], broken)),
        theory.subspace_distortion(S, broken),
        theory.subspace_distortion(S, X, broken[:, :3]),
        theory.gaussian_width(broken),
        theory.rademacher_width(KEY, broken, draws=4096),
        theory.sparsity_error(broken[2], 2),
    ]
    assert not np.isfinite(found).any()


@pytest.mark.slow
def test_the_tools_lower_for_accelerators():
    def run(S, X):
        graph = jcs.devore(9, 12, dtype=np.float32)
        return (
            (theory.coherence(S), theory.babel(S, 2), theory.average_coherence(S)),
            (theory.rip_constant(S, 2), theory.rip_bounds(KEY, S, 2)),
            (theory.expansion(graph, 2), theory.expansion_bound(graph, 2)),
            (theory.distortion(S, X.T), theory.subspace_distortion(S, X)),
            (theory.gaussian_width(X), theory.rademacher_width(KEY, X)),
            (theory.sparsity_error(X, 2), theory.donoho_tanner(S)),
        )

    assert_lowers_for_accelerators(run, S, X)


@pytest.mark.parametrize("others", ["ones", "one-hot", "far", "dependent"])
def test_a_column_far_from_zero_adds_a_direction_of_its_own(others):
    rng = np.random.default_rng(0)
    far = np.float32(1e6 + rng.standard_normal((1000, 2)))
    rest, rank = {
        "ones": (np.ones((1000, 2)), 2),
        "one-hot": (np.eye(2)[rng.integers(2, size=1000)], 3),
        "far": (np.c_[far[:, 1], np.zeros(1000)], 2),
        "dependent": (far[:, :1] * np.float32([0.3, 7]), 1),
    }[others]
    X, A = np.float32(np.c_[rest, far[:, 0]]), rng.standard_normal((30, 1000), np.float32) / 30**0.5
    basis = np.linalg.svd(X.astype(float), full_matrices=False)[0][:, :rank]
    expected = np.abs(np.linalg.svd(A @ basis, compute_uv=False) ** 2 - 1).max()
    for pair in (X, None), (X * np.float32([1, 1, 0]), X[:, 2]):
        assert theory.subspace_distortion(A, *pair) == pytest.approx(expected, 1e-4)


def test_a_span_that_float32_would_change_is_refused():
    with pytest.raises(ValueError, match="x64"):
        theory.gaussian_width(np.c_[np.ones(20), 1.7e9 + np.arange(20)])
