"""Hsu, Kakade, Langford and Zhang (2009)."""

import functools

import chex
import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given

import jcs
from jcs import theory
from tests.theorems.support import (
    KEY,
    assert_at_most,
    assert_equal,
    assert_violates,
    dense,
    draws,
    few_examples,
    is_rare,
    keep_largest,
    seeds,
    simplex,
    sparse_rows,
    squares,
    two_bases,
    with_and_without_jit,
)

WEAK_BESIDE_STRONG = np.pad([1, 0.01], (0, 1022))


def signals(seed, A, k):
    """Four sparse y, four compressible ones, and four sparse ones whose h is noisy."""
    rng, (m, n) = np.random.default_rng(seed), A.shape
    y = sparse_rows(rng, 12, n, k)
    y[::2] *= 10 ** rng.uniform(-4, 0, (6, n))  # weak coefficients hide behind strong ones
    y[4:8] += 10 ** rng.uniform(-4, -1) * rng.standard_normal((4, n)) / np.arange(1, n + 1)
    h = np.array(y @ A.T)
    h[8:] += 10 ** rng.uniform(-4, -1) * rng.standard_normal((4, m))
    return y, h


def coherence_bound(A, k):
    assert_equal(A.column_norms(), 1)
    return (k - 1) * float(theory.coherence(A))


@functools.cache
def incoherent_cases():
    """Matrices, each with a k for which μ ≤ 0.1/k and a bound on its δ_3k."""
    cases = [(simplex(64), 3), (two_bases(), 2)]
    assert all(theory.coherence(A) <= 0.1 / k for A, k in cases)
    return [(A, k, coherence_bound(A, 3 * k)) for A, k in cases]


@functools.cache
def wide_simplex_bound(k):
    return coherence_bound(simplex(256), k)


def validity_bound(A, y, h, k, delta):
    C1, C2 = map(float, theory.decoding_factors(delta))
    return C1 * squares(h - y @ A.T) + C2 * np.asarray(theory.sparsity_error(y, k))


def cosamp_bound(A, y, h, k):
    tail = y - keep_largest(y, k)
    return 20 * (squares(tail) ** 0.5 + abs(tail).sum(-1) / k**0.5 + squares(h - y @ A.T) ** 0.5)


def too_few_measurements():
    A, y = jcs.gaussian(KEY, 8, 64), sparse_rows(np.random.default_rng(0), 12, 64, 3)
    return A, y, y @ A.T


def omp_for(A, h, steps):
    return jcs.omp(A, h, steps).x


class TestOMP(chex.TestCase):
    @with_and_without_jit
    def test_omp_is_a_valid_decoder_of_incoherent_matrices(self):
        decode = self.variant(omp_for, static_argnums=2)

        @few_examples
        @given(seeds)
        def holds(seed):
            for A, k, delta in incoherent_cases():
                y, h = signals(seed, A, k)
                found = np.asarray(decode(A, h, 2 * k))
                assert_at_most(squares(found - y), validity_bound(A, y, h, k, delta))

        holds()
        (A, k, delta), y = incoherent_cases()[1], WEAK_BESIDE_STRONG
        found = jcs.correlation_decode(A, A @ y, 2 * k).x
        assert_violates(squares(found - y), validity_bound(A, y, A @ y, k, delta))

    @with_and_without_jit
    def test_twice_k_steps_of_omp_come_within_23_of_the_sparse_residual(self):
        decode = self.variant(omp_for, static_argnums=2)

        def sides(A, y, h, k):
            return squares(decode(A, h, 2 * k) @ A.T - h), 23 * squares(
                keep_largest(y, k) @ A.T - h
            )

        @few_examples
        @given(seeds)
        def holds(seed):
            for A, k, _ in incoherent_cases():
                assert_at_most(*sides(A, *signals(seed, A, k), k))

        holds()
        assert_violates(*sides(*too_few_measurements(), 3))


def test_label_error_is_bounded_by_regression_error_and_sparsity_error():
    (A, k, delta), rng = incoherent_cases()[1], np.random.default_rng(0)
    points, X = np.eye(4), np.eye(4).repeat(25, 0)

    def sides(means, Y, l2, decoder):
        model = jcs.check(jcs.fit_compressed_labels(X, Y, A, l2=l2))
        h, found = model.regressor.predict(points), model.predict(points, 2 * k, decoder=decoder)
        return squares(found.x - means).mean(), validity_bound(A, means, h, k, delta).mean()

    means = abs(sparse_rows(rng, 4, 1024, k))
    assert_at_most(*sides(means, rng.random((100, 1024)) < X @ means, 1.0, jcs.omp))
    means = np.stack([np.roll(WEAK_BESIDE_STRONG, shift) for shift in range(4)])
    assert_at_most(*sides(means, X @ means, 0.0, jcs.omp))
    assert_violates(*sides(means, X @ means, 0.0, jcs.correlation_decode))


@pytest.mark.parametrize("family", [jcs.gaussian, jcs.rademacher])
def test_compression_does_not_inflate_errors_that_ignore_the_code(family):
    t = np.sqrt(24 * np.log(1 / 0.05) / 200)
    errors = np.random.default_rng(0).standard_normal((3, 20))
    assert t < 1
    compressed = squares(errors @ draws(family, 200, 20, 100).mT).mean(-1)
    assert is_rare(compressed > (1 + t) * squares(errors).mean(), 0.05)

    A = family(KEY, 200, 1000)
    chosen_after_the_code = np.linalg.svd(dense(A), full_matrices=False).Vh[0]
    assert_violates(squares(A @ chosen_after_the_code), 1 + t)


@given(seeds)
def test_some_step_of_omp_leaves_only_small_correlations(seed):
    rng, s = np.random.default_rng(seed), 8
    h = np.tile(rng.standard_normal(63), (s, 1))

    def sides(A):
        residuals = h - np.asarray(jcs.omp(A, h, np.arange(s)).x) @ A.T
        return ((residuals @ A) ** 2).max(-1).min(), squares(h[0]) / s

    # One column is close to h, so that the first step is not yet the small one.
    A = np.column_stack([h[0], rng.standard_normal((63, 63))])
    assert_at_most(*sides(A / np.linalg.norm(A, axis=0)))
    assert_violates(*sides(10 * dense(simplex(64))))


class TestCoherence(chex.TestCase):
    @with_and_without_jit
    def test_coherence_bounds_the_rip_constant_of_unit_columns(self):
        sides = self.variant(lambda A: (theory.rip_constant(A, 3), 2 * theory.coherence(A)))

        @given(seeds)
        def holds(seed):
            A = np.random.default_rng(seed).standard_normal((15, 16))
            assert_at_most(*sides(A / np.linalg.norm(A, axis=0)))

        holds()
        assert_equal(sides(dense(simplex(16))), 2 / 15)
        assert_violates(*sides(np.eye(16) / 10))


def test_sums_of_independent_chi_squares_have_exponential_tails():
    def tail_bound(weights, gamma):
        return np.exp(-(gamma**2) * weights.sum() / (24 * weights.max()))

    gammas, even = np.linspace(0.05, 0.95, 19), np.ones(200)
    assert_at_most(scipy.stats.chi2.sf((1 + gammas) * 200, 200), tail_bound(even, gammas))
    variables = 200 * draws(jcs.gaussian, 200, 20, 100).mT.reshape(-1, 200) ** 2
    for weights in (even, np.linspace(0.1, 1, 200)):
        assert is_rare(variables @ weights > 1.9 * weights.sum(), tail_bound(weights, 0.9))
    copies = variables[:, :1].repeat(200, 1)
    assert not is_rare(copies @ even > 1.9 * 200, tail_bound(even, 0.9))


@given(seeds)
def test_regret_grows_with_the_square_of_the_number_of_labels(seed):
    rng, k = np.random.default_rng(seed), 3
    y = rng.permutation(np.arange(64) < k).astype(float)
    scaled_errors = rng.uniform(-0.5, 0.5, 64)
    mean_error = (scaled_errors**2).mean()

    codeword = 8 * np.asarray(jcs.fwht(y))
    assert_at_most(abs(codeword), k)
    secoc = squares(jcs.fwht(codeword + 2 * k * scaled_errors) / 8 - y)
    compressed = np.asarray(jcs.rademacher(jax.random.key(seed), 64, 64) @ y)
    assert_at_most(abs(compressed), k / 8)
    h = compressed + 2 * k / 8 * scaled_errors
    for regret in (secoc, squares(h - compressed)):
        assert_at_most(regret, 4 * k**2 * mean_error)
        assert_violates(regret, 4 * (k - 1) ** 2 * mean_error)


def test_cosamp_errs_by_at_most_20_times_the_unrecoverable_energy():
    def sides(A, y, h):
        return squares(jcs.cosamp(A, h, 3).x - y) ** 0.5, cosamp_bound(A, y, h, 3)

    @few_examples
    @given(seeds)
    def holds(seed):
        assert_at_most(*sides(simplex(256), *signals(seed, simplex(256), 3)))

    assert wide_simplex_bound(4 * 3) <= 0.1
    holds()
    assert_violates(*sides(*too_few_measurements()))


def test_foba_with_8k_terms_is_a_valid_decoder():
    def sides(A, y, h):
        bound = validity_bound(A, y, h, 3, wide_simplex_bound(9 * 3))
        return squares(jcs.foba(A, h, 8 * 3).x - y), bound

    @few_examples
    @given(seeds)
    def holds(seed):
        assert_at_most(*sides(simplex(256), *signals(seed, simplex(256), 3)))

    assert wide_simplex_bound(8 * 3) <= 0.1
    holds()
    assert_violates(*sides(*too_few_measurements()))


@pytest.mark.parametrize("family", [jcs.gaussian, jcs.rademacher])
def test_random_matrices_are_restricted_isometries(family):
    deltas = jax.vmap(lambda A: theory.rip_constant(A, 3))(draws(family, 400, 20, 40))
    assert is_rare(deltas > theory.gaussian_rip_bound(400, 20, 3), 0.05)

    uniform = np.random.default_rng(0).uniform(-1, 1, (4000, 20)) / 4000**0.5
    assert_violates(theory.rip_constant(uniform, 3), theory.gaussian_rip_bound(4000, 20, 3))


@pytest.mark.parametrize("family", [jcs.rademacher, jcs.hadamard_rows])
def test_random_signs_and_random_hadamard_rows_are_incoherent(family):
    bound = np.sqrt(2 * np.log(128**2 / 0.05) / 64)
    assert is_rare(jax.vmap(theory.coherence)(draws(family, 64, 128, 40)) > bound, 0.05)
    first_rows = jcs.fwht(np.eye(128)[:64])
    assert_violates(theory.coherence(first_rows), bound)
