"""Coherence, RIP and expansion against brute force in NumPy."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import jcs
from jcs import theory
from tests.support import assert_close, assert_gradient_matches

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
REAL = (RNG.standard_normal((9, 12)) / 3).astype(np.float32)
COMPLEX = ((REAL + 1j * RNG.standard_normal((9, 12)) / 3) / 2**0.5).astype(np.complex64)
KINDS = {
    "real": lambda: REAL,
    "complex": lambda: COMPLEX,
    "sparse": lambda: scipy.sparse.csr_array(REAL * (abs(REAL) > 0.2)),
    "matrix-free": lambda: jcs.fourier_rows(KEY, 9, 12) @ jcs.dct(12),
}


def written_out(A):
    return np.asarray(jcs.as_operator(A).to_dense()).astype(complex)


def delta_on(A, supports):
    excess, supports = A.conj().T @ A - np.eye(A.shape[1]), np.array(list(supports))
    return abs(np.linalg.eigvalsh(excess[supports[:, :, None], supports[:, None]])).max()


def brute_force_delta(A, k):
    return delta_on(A, itertools.combinations(range(A.shape[1]), k))


@pytest.mark.parametrize("kind", KINDS)
def test_coherences_equal_those_of_the_gram_matrix(kind):
    A = KINDS[kind]()
    matrix = written_out(A)
    gram = (matrix.conj().T @ matrix) * (1 - np.eye(12))
    norms = np.linalg.norm(matrix, axis=0)
    sizes = -np.sort(-abs(gram) / np.outer(norms, norms))
    assert_close(theory.coherence(A), sizes.max())
    assert_close(theory.babel(A, 3), sizes[:, :3].sum(1).max())
    assert_close(theory.average_coherence(A), abs(gram.sum(1)).max() / 11)
    assert theory.welch_bound(9, 12) < sizes.max()


def test_babel_takes_a_traced_k():
    found = jax.vmap(lambda k: theory.babel(REAL, k, max_k=20))(np.array([0, 3, 11, 20, 21, -1]))
    assert_close(found[:4], [0, theory.babel(REAL, 3), found[3], found[2]])
    assert found[2] > found[1] and np.isnan(found[4:]).all()


def test_coherence_ignores_scale_and_zero_columns():
    scales = np.float32(10) ** np.linspace(-25, 25, 12, dtype=np.float32)
    assert_close(theory.coherence(REAL * scales), theory.coherence(REAL))
    assert theory.coherence(np.eye(9, 12)) == 0 and theory.coherence([[1.0]]) == 0


def test_coherence_finds_a_pair_that_lies_in_different_blocks():
    A = np.random.default_rng(1).standard_normal((40, 2100)).astype(np.float32)
    A[:, -1] = -3 * A[:, 5]
    assert_close(theory.coherence(A), 1.0)


def test_coherence_never_holds_the_gram_matrix():
    compiled = jax.jit(theory.coherence).lower(jcs.delsarte_goethals(2048, 16384)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**28


def test_the_simplex_attains_the_welch_bound():
    assert_close(theory.coherence(jcs.hadamard_rows(KEY, 15, 16)), theory.welch_bound(15, 16))
    assert theory.welch_bound([5, 5, 1], [5, 3, 1]).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("kind", "k"), [("real", 1), ("real", 3), ("real", 12), ("matrix-free", 3)]
)
@pytest.mark.slow
def test_rip_constant_is_exact_and_the_bounds_bracket_it(kind, k):
    A = KINDS[kind]()
    exact, bounds = brute_force_delta(written_out(A), k), theory.rip_bounds(KEY, A, k)
    assert_close(theory.rip_constant(A, k), exact)
    assert 0.95 * exact < bounds.lower <= exact <= bounds.upper
    assert len(set(bounds.witness.tolist())) == k
    assert_close(bounds.lower, delta_on(written_out(A), [bounds.witness.tolist()]), rtol=1e-4)


def test_the_bounds_bracket_awkward_matrices():
    uneven = REAL * np.logspace(-2, 1, 12)
    for A in (REAL / 10, 1e9 * REAL, uneven, abs(REAL), 0 * REAL, np.eye(9, 12), np.ones((9, 12))):
        A = A.astype(np.float32)
        exact, bounds = brute_force_delta(A.astype(float), 3), theory.rip_bounds(KEY, A, 3)
        assert 0.95 * exact < bounds.lower <= exact <= bounds.upper < 3 * exact


@pytest.mark.parametrize("k", [3, 4])
@pytest.mark.slow
def test_the_search_comes_within_five_percent_on_gaussian_matrices(k):
    matrices = (np.random.default_rng(k).standard_normal((8, 20, 30)) / 20**0.5).astype(np.float32)
    exact = np.array([brute_force_delta(A.astype(float), k) for A in matrices])
    bounds = jax.vmap(lambda A: theory.rip_bounds(KEY, A, k))(matrices)
    assert (0.95 * exact < bounds.lower).all() and (bounds.lower <= exact).all()
    assert (exact <= bounds.upper).all()


def test_the_search_finds_dependent_columns_that_sampling_would_miss():
    rng = np.random.default_rng(1)
    A = rng.standard_normal((200, 500))
    A[:, 499] = A[:, [3, 77, 250, 401]].sum(1)
    A /= np.linalg.norm(A, axis=0)
    assert delta_on(A, (rng.choice(500, 5, replace=False) for _ in range(1000))) < 0.7
    bounds = theory.rip_bounds(KEY, A, 5, restarts=8)
    assert 499 in bounds.witness.tolist() and bounds.lower > 0.999


@pytest.mark.parametrize(
    "measure",
    [
        theory.coherence,
        lambda A: theory.rip_constant(A, 3),
        lambda A: theory.rip_bounds(KEY, A, 3, restarts=2).lower,
    ],
)
def test_gradients_match_differences(measure, x64):
    assert_gradient_matches(measure, REAL[::-1].astype(float))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nonfinite_matrix_never_gets_a_finite_certificate(bad):
    A = REAL.copy()
    A[4, 7] = bad
    bounds = theory.rip_bounds(KEY, A, 3)
    found = theory.coherence(A), theory.babel(A, 3), theory.average_coherence(A)
    assert not np.isfinite([*found, theory.rip_constant(A, 3), bounds.lower, bounds.upper]).any()


@pytest.mark.parametrize("multigraph", [False, True])
def test_expansion_equals_brute_force_and_its_bound_holds(multigraph):
    for seed in range(5):
        A = jcs.expander(jax.random.key(seed), 14, 9, degree=3, multigraph=multigraph)
        matrix = np.asarray(A.to_dense())
        sets = (list(s) for size in (1, 2, 3) for s in itertools.combinations(range(9), size))
        exact = max(1 - matrix[:, s].any(1).sum() / (3 * len(s)) for s in sets)
        for form in (A, -2 * A, 3 * matrix):
            assert_close(theory.expansion(form, 3), exact)
        assert exact - 1e-6 <= theory.expansion_bound(A, 3) <= 1


def test_the_worst_set_may_be_smaller_than_k():
    twins = np.eye(14)[:, [0, *range(8)]]
    assert theory.expansion(twins, 3) == 0.5


def test_a_traced_matrix_that_is_no_graph_gives_nan():
    assert np.isnan(jax.jit(lambda A: theory.expansion(A, 2))(REAL))
