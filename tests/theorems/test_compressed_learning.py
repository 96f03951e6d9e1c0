"""Calderbank, Jafarpour and Schapire (2009), and Shi and Tang (2015)."""

import functools

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given

import jcs
from jcs import theory
from tests.theorems import population
from tests.theorems.population import EVERYONE, LABELS, POINTS, M, fit, regularised, sample
from tests.theorems.support import (
    KEY,
    LEVEL,
    assert_at_most,
    assert_equal,
    assert_violates,
    dense,
    draws,
    few_examples,
    has_mean,
    is_rare,
    seeds,
    sparse_rows,
    squares,
    tall_gaussian,
    with_and_without_jit,
)


@functools.cache
def measurement():
    """255 Hadamard rows and one of zeros, a bound on their δ₄, and a copy that loses the label."""
    A = jcs.hadamard_rows(KEY, 255, 256, max_m=256)
    epsilon = float(theory.rip_bounds(KEY, A, 4, restarts=1, steps=1).upper)
    assert_equal(epsilon, 3 / 255)
    assert_at_most(theory.distortion(A, POINTS).inner_products, epsilon)
    return dense(A), epsilon, dense(A) * (np.arange(256) > 0)


def sparse_points(seed):
    return sparse_rows(np.random.default_rng(seed), 30, 12, 2)


@given(seeds)
def test_the_svm_is_a_short_combination_of_its_points(seed):
    rng = np.random.default_rng(seed)
    X, y, C = rng.standard_normal((30, 5)), rng.choice([-1.0, 1.0], 30), 10 ** rng.uniform(-1, 2)
    signed = y[:, None] * X

    def distance_from_combinations(w):
        """Optimality fixes αᵢ at C/M inside the margin and 0 outside, and frees it on it."""
        inside, on = signed @ w < 1 - 1e-4, abs(signed @ w - 1) <= 1e-4
        rest = w - C / 30 * signed[inside].sum(0)
        columns = np.column_stack([signed[on].T, np.zeros(5)])
        return np.linalg.norm(scipy.optimize.lsq_linear(columns, rest, (0, C / 30), "bvls").fun)

    w = np.asarray(jcs.check(jcs.fit_svm(X, y, C=C / 30, rtol=1e-12)).weights)
    assert_at_most(distance_from_combinations(w), 1e-5)
    assert_at_most(squares(w), C)
    assert_violates(distance_from_combinations(1.1 * w), 1e-5)


def test_it_is_the_squared_norm_of_the_svm_that_is_at_most_c():
    C, X = 0.25, np.pad(2 * LABELS[:, None], [(0, 0), (0, 255)])
    w = fit(X, EVERYONE, C)
    assert squares(w) == pytest.approx(C, abs=1e-4)
    assert_violates(np.linalg.norm(w), C)


class TestInnerProducts(chex.TestCase):
    @with_and_without_jit
    def test_rip_keeps_the_inner_products_of_sparse_points(self):
        (A, epsilon), measure = tall_gaussian(), self.variant(theory.distortion)

        @given(seeds)
        def holds(seed):
            X = sparse_points(seed)
            before, after, norms = X @ X.T, X @ A.T @ A @ X.T, np.sqrt(squares(X))
            assert_at_most((1 + epsilon) * before - 2 * epsilon, after)
            assert_at_most(after, (1 - epsilon) * before + 2 * epsilon)
            assert_at_most(abs(after - before), epsilon * np.outer(norms, norms))
            assert_at_most(measure(A, X).inner_products, epsilon)

        holds()
        unsquared_isometry = (1 + epsilon) * np.eye(150, 12)
        after = 1 + measure(unsquared_isometry, sparse_points(0)).inner_products
        assert_violates(after, (1 - epsilon) + 2 * epsilon)


@given(seeds)
def test_rip_keeps_the_inner_products_of_combinations_of_sparse_points(seed):
    (A, epsilon), X, rng = tall_gaussian(), sparse_points(seed), np.random.default_rng(seed)
    X[0] = np.eye(12)[0]
    weights = np.vstack([np.eye(30)[0], rng.standard_normal((5, 30))])
    U, totals = weights @ X, abs(weights).sum(1)

    def sides(A):
        return abs(U @ A.T @ A @ U.T - U @ U.T), epsilon * np.outer(totals, totals)

    assert_at_most(*sides(A))
    assert_violates(*sides(A * (np.arange(12) > 0)))


@few_examples
@given(seeds)
def test_compressing_the_svm_barely_raises_its_loss(seed):
    (A, epsilon, broken), C = measurement(), 5.0
    w = fit(POINTS, sample(seed), C)
    bound = regularised(w, POINTS, C) + 1.5 * C * epsilon
    assert_at_most(regularised(A @ w, POINTS @ A.T, C), bound)
    assert_violates(regularised(broken @ w, POINTS @ broken.T, C), bound)


def test_the_svm_converges_at_a_rate_that_depends_on_the_radius():
    C, rng = 1.0, np.random.default_rng(0)
    best = fit(POINTS, EVERYONE, C)

    def excess(w, counts=EVERYONE):
        return regularised(w, POINTS, C, counts) - regularised(best, POINTS, C, counts)

    def breaks_uniform_bound(w, counts):
        probes = w + np.linspace(0, 0.05, 20)[:, None] * rng.standard_normal((20, 256))
        assert_at_most(squares(probes), 2 * C)
        sample_excess = np.maximum(excess(probes, counts) - excess(w, counts), 0)
        return (excess(probes) > 2 * sample_excess + C * np.log(1 / 0.05) / M).any()

    fits = [(fit(POINTS, sample(seed), C), sample(seed)) for seed in range(6)]
    assert is_rare([breaks_uniform_bound(*case) for case in fits], 0.05)
    assert_at_most(np.mean([excess(w) for w, _ in fits]), 2 * C / M)

    rescaled = excess(100 * fit(100 * POINTS, sample(0), C / 100**2))
    assert rescaled == pytest.approx(excess(fits[0][0]), abs=1e-4)
    assert_violates(rescaled, 2 * (C / 100**2) / M)


def test_the_compressed_svm_competes_with_the_best_classifier_if_c_is_tuned():
    A, epsilon, broken = measurement()
    C, bound = population.excess_bound(epsilon)
    assert_equal(population.hinge(population.IDEAL_NORM * np.eye(256)[0], POINTS), 0)
    assert_equal(bound, population.IDEAL_NORM * np.sqrt(3 * epsilon + 4 * (1 + epsilon) / M))
    assert_at_most(population.expected_hinge(POINTS @ A.T, C), bound)

    untuned = population.expected_hinge(POINTS @ A.T, 0.01)
    problem = {"norm": population.IDEAL_NORM, "radius": 1, "epsilon": epsilon, "samples": M}
    assert_at_most(untuned, theory.hinge_excess_bound(0.01 / M, **problem))
    assert_violates(untuned, bound)
    assert_violates(population.expected_hinge(POINTS @ broken.T, C), bound)


def test_a_gaussian_matrix_is_as_good_in_every_basis():
    B = dense(jcs.as_operator(jcs.fwht(np.eye(16))) @ jcs.wavelet(16))
    assert_equal(B.T @ B, np.eye(16))
    deltas = jax.jit(jax.vmap(lambda A: theory.rip_constant(A, 2)))

    def is_indifferent(family, B):
        first, second = np.split(draws(family, 12, 16, 200), 2)
        return scipy.stats.ks_2samp(deltas(first), deltas(second @ B)).pvalue > LEVEL

    H = np.asarray(jcs.fwht(np.eye(16)))
    assert is_indifferent(jcs.gaussian, B) and is_indifferent(jcs.gaussian, H)
    assert not is_indifferent(jcs.hadamard_rows, H)
    assert_at_most(1, deltas(draws(jcs.hadamard_rows, 12, 16, 200)[:100] @ H))


def test_keeping_chords_and_norms_keeps_inner_products_on_a_manifold():
    rng, angles = np.random.default_rng(0), np.outer(np.arange(24) * np.pi / 12, [1, 2, 3])
    curve = np.hstack([np.cos(angles), np.sin(angles)]) @ rng.standard_normal((6, 2000))
    first, second = np.triu_indices(24, 1)
    for m in (50, 200, 800):
        A = jcs.gaussian(KEY, m, 2000, max_m=800)
        epsilon = theory.distortion(A, np.vstack([curve, curve[first] - curve[second]])).norms
        assert_at_most(theory.distortion(A, curve).inner_products, 3 * epsilon)

    # A move along the kernel changes no chord.
    A, move = dense(A), 100 * rng.standard_normal(2000)
    move -= A.T @ np.linalg.solve(A @ A.T, A @ move)
    assert_violates(theory.distortion(A, curve + move).inner_products, 3 * epsilon)


@few_examples
@given(seeds)
def test_compressing_a_support_vector_regressor_barely_changes_its_loss(seed):
    (A, epsilon, broken), C, rho, counts = measurement(), 5.0, 0.1, sample(seed)
    y = LABELS + 0.1 * np.random.default_rng(seed).standard_normal(400)
    w = np.asarray(
        jcs.check(jcs.fit_svr(POINTS, y, C=C / M, epsilon=rho, sample_weight=counts)).weights
    )

    def loss(A, counts=EVERYONE):
        return np.maximum(0, abs(y - POINTS @ A.T @ (A @ w)) - rho) @ counts / M

    assert_at_most(squares(w), C * loss(0 * A, counts))
    assert_at_most(abs(loss(A) - loss(np.eye(256))), C * epsilon)
    assert_violates(abs(loss(broken) - loss(np.eye(256))), C * epsilon)


@given(seeds)
def test_rip_keeps_the_gaussian_kernel(seed):
    (A, epsilon), X = tall_gaussian(), sparse_points(seed)
    length = 10 ** np.random.default_rng(seed).uniform(-0.5, 0.5)
    K, compressed = (np.asarray(jcs.gaussian_kernel(length)(Z, Z)) for Z in (X, X @ A.T))
    exponents = squares(X[:, None] - X) / (2 * length**2)
    assert_equal(K, np.exp(-exponents))
    assert_at_most(abs(np.log(compressed / K)), epsilon * exponents)
    assert_at_most(epsilon * exponents, 2 * epsilon / length**2)
    assert_at_most(abs(compressed - K), epsilon / (np.e * (1 - epsilon)))


def test_the_kernel_ratio_grows_with_the_squared_radius():
    R, A, X = 2, 0.9**0.5 * np.eye(1), np.array([[2.0], [-2.0]])
    epsilon = float(theory.rip_constant(A, 1))
    K, compressed = (jcs.gaussian_kernel(1.0)(Z, Z)[0, 1] for Z in (X, X @ A.T))
    assert_equal(compressed / K, np.exp(2 * epsilon * R**2))
    assert_violates(compressed / K, np.exp(2 * epsilon * R))


def test_the_risk_of_compressed_ridge_is_bias_plus_variance():
    (A, epsilon), rng, sigma, penalty = tall_gaussian(), np.random.default_rng(0), 0.5, 0.01
    X, b = sparse_rows(rng, M, 12, 2), sparse_points(1)[0]
    Y = (X @ b)[:, None] + sigma * rng.standard_normal((M, 400))

    def fitted(Z, penalty):
        return np.asarray(jcs.check(jcs.fit_ridge(Z, Y, l2=M * penalty)).predict(Z)).T

    Z = X @ A.T
    Q = Z @ np.linalg.solve(Z.T @ Z + M * penalty * np.eye(150), Z.T)
    bias, variance = squares(X @ b - Q @ X @ b) / M, sigma**2 * np.trace(Q @ Q) / M
    assert has_mean(squares(fitted(Z, penalty) - X @ b) / M, bias + variance)
    assert_at_most(variance, sigma**2 * 150 / M)
    assert_at_most(bias, (epsilon**2 + penalty * (1 + epsilon)) * squares(b))

    plain = fitted(np.pad(X, [(0, 0), (0, 138)]), 0.0)
    risks, residuals = squares(plain - X @ b) / M, squares(plain - Y.T) / M
    assert has_mean(risks, sigma**2 * 12 / M) and has_mean(residuals, sigma**2 * (1 - 12 / M))
    assert not has_mean(risks, residuals.mean())


def test_boosting_drives_the_training_error_down():
    X, y = jcs.data.sparse_classification(KEY, 200, 100, 10)
    model = jcs.check(jcs.fit_boosted_svm(KEY, X, y, m=5, rounds=60, C=1.0))
    errors = np.asarray(model.errors)
    bound = np.prod(2 * np.sqrt(errors * (1 - errors)))
    assert errors[0] > 0.3 and bound < 0.5
    assert_at_most(np.mean(np.asarray(model.predict(X)) != y), bound)
    negated = eqx.tree_at(lambda model: model.votes, model, -model.votes)
    assert_violates(np.mean(np.asarray(negated.predict(X)) != y), bound)
