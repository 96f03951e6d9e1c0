"""Gong, Yuan and Bao (2021)."""

import functools
import itertools

import chex
import jax
import numpy as np
import pytest
from hypothesis import given

import jcs
from jcs import theory
from tests.theorems.support import (
    KEY,
    assert_at_most,
    assert_violates,
    dense,
    draws,
    few_examples,
    has_mean,
    is_rare,
    seeds,
    squares,
    with_and_without_jit,
)


def regression(seed):
    """512 rows, 20 features of unequal scales and 8 targets, with the least loss."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((512, 20)) * np.logspace(-1, 1, 20)
    X[:, 0] = 1  # a sketch without random signs would stretch a constant column
    Y = X @ rng.standard_normal((20, 8)) + rng.standard_normal((512, 8))
    return X, Y, np.linalg.lstsq(X, Y)[1].sum()


def sketched_losses(A, X, Y):
    """The true loss f and the sketched loss g of the sketched solution."""
    residuals = X @ np.asarray(jcs.check(jcs.fit_ridge(X, Y, l2=0.0, sketch=A)).weights) - Y
    return (residuals**2).sum(), ((A @ residuals) ** 2).sum()


def sketch(family, seed, m):
    return dense(family(jax.random.key(seed), m, 512, max_m=400))


@pytest.mark.parametrize("family", [jcs.gaussian, jcs.srht, jcs.sparse_sign])
@few_examples
@given(seed=seeds)
def test_the_sketched_solution_is_as_good_as_the_subspace_is_kept(family, seed):
    (X, Y, best), A = regression(seed), sketch(family, seed, 400)
    eta = float(theory.subspace_distortion(A, X, Y))
    assert eta < 1
    f, g = sketched_losses(A, X, Y)
    assert_at_most(abs(g / best - 1), eta)
    assert_at_most(f / best, (1 + eta) / (1 - eta))
    assert_at_most(g / f, np.linalg.norm(A, 2) ** 2)

    f, g = sketched_losses(sketch(family, seed, 20), X, Y)
    assert_violates(abs(g / best - 1), eta)
    assert_violates(f / best, (1 + eta) / (1 - eta))


def test_a_gaussian_sketch_has_these_expected_losses():
    (X, Y, best), m, r = regression(0), 60, 20
    ratios = np.array([sketched_losses(sketch(jcs.gaussian, s, m), X, Y) for s in range(30)]) / best
    assert has_mean(ratios, [1 + r / (m - r - 1), 1 - r / m])
    assert not has_mean(ratios[:, 0], 1) and not has_mean(ratios[:, 1], 1)


class TestSubspace(chex.TestCase):
    @with_and_without_jit
    def test_a_sketch_keeps_inner_products_within_a_subspace(self):
        measure = self.variant(theory.subspace_distortion)
        A = sketch(jcs.srht, 0, 400)

        def change(z, u):
            return abs((A @ z) @ (A @ u) - z @ u) / np.sqrt(squares(z) * squares(u))

        @given(seeds)
        def holds(seed):
            X, Y, _ = regression(seed)
            z, u = np.random.default_rng(seed).standard_normal((2, 21)) @ np.vstack([X.T, Y[:, 0]])
            eta, outside = measure(A, X, Y), u - np.linalg.pinv(A) @ (A @ u)
            assert_at_most([change(z, u), change(z, z)], eta)
            assert_violates(change(outside, outside), eta)

        holds()


def test_gaussian_distortion_needs_the_quadratic_term():
    X, Y = np.split(np.random.default_rng(0).standard_normal((20, 8)), [5], axis=1)
    etas = jax.vmap(lambda A: theory.subspace_distortion(A, X, Y))(
        draws(jcs.gaussian, 200, 20, 100)
    )
    assert is_rare(etas > theory.gaussian_rip_bound(200, 6, 6, failure=0.05 / 3), 0.05)

    # With one row, the distortion grows like the squared width: no multiple of the width bounds it.
    one_row, everything = jcs.gaussian(KEY, 1, 256), np.eye(256)
    eta = theory.subspace_distortion(one_row, everything)
    assert_at_most(eta, theory.gaussian_rip_bound(1, 256, 256))
    assert_violates(eta, 10 * theory.gaussian_width(everything) + 1)


def test_the_hadamard_sketch_keeps_a_subspace_thanks_to_its_signs():
    N, rng = 2**16, np.random.default_rng(0)
    m = theory.sketch_rows_needed("srht", N, 2, delta=0.5, failure=0.1)
    X, y = np.column_stack([np.ones(N), np.arange(N) == 0]), rng.standard_normal(N)
    assert m == 8759

    def misses(family):
        sketches = (family(jax.random.key(seed), m, N) for seed in range(5))
        return [theory.subspace_distortion(A, X, y) > 0.5 for A in sketches]

    assert is_rare(misses(jcs.srht), 0.1)
    assert not is_rare(misses(jcs.hadamard_rows), 0.1)


def test_one_vector_has_at_most_twice_the_width_term_of_any_subspace():
    rows = draws(jcs.srht, 1, 8, 2000)[:, 0]

    def psi(z):
        sketch_width = theory.gaussian_width(z[:, None]) * abs(rows @ z).mean()
        return (
            8 * (theory.rademacher_width(KEY, z[:, None]) + np.sqrt(6 * np.log(8))) * sketch_width
        )

    spike, pair = np.eye(8)[5], np.pad([1, 1], (0, 6)) / 2**0.5

    @given(seeds)
    def holds(seed):
        z = np.random.default_rng(seed).standard_normal(8)
        assert_at_most(psi(z / np.linalg.norm(z)), 2 * psi(pair))

    holds()
    assert psi(spike) / psi(pair) == pytest.approx(1.51, abs=0.1)
    assert_violates(psi(spike), psi(pair))
    assert_violates(1, theory.rademacher_width(KEY, pair[:, None]))


@pytest.mark.parametrize("D", [1, 2])
def test_doubling_dimension_bounds_the_covering_number(D):
    side = np.linspace(0, 1, round(256 ** (1 / D)))
    points, diameter = np.array(list(itertools.product(side, repeat=D))), D**0.5
    centres, radii = np.tile(points[0], (40, 1)), []
    for count in range(1, 40):  # each new centre is the point farthest from those so far
        distances = np.asarray(jcs.nearest(centres, points, 1)[1])[:, 0]
        radii.append(distances.max())
        centres[count] = points[distances.argmax()]

    def sides(epsilon):
        assert min(radii) <= epsilon
        return 1 + np.sum(np.array(radii) > epsilon), (2 * diameter / epsilon) ** D

    for epsilon in diameter * np.array([0.12, 0.3, 0.9, 2]):
        assert_at_most(*sides(epsilon))
    assert_violates(*sides(3 * diameter))


SAMPLES = 50_000
RAMP = functools.partial(theory.knn_error_bound, 0.05, lipschitz=5, dimension=1, samples=SAMPLES)


def ramp(x):
    """A 5-Lipschitz probability on [0, 1], whose Bayes error is 0.05."""
    return np.clip(5 * x - 2, 0, 1)


def knn_error(probability, neighbors, *, shuffle=False):
    """In one dimension the neighbours do not depend on V, so V is as good as fixed."""
    rng = np.random.default_rng(0)
    X, queries = rng.random((SAMPLES, 1)), np.linspace(0, 1, 400)[:, None]
    Y = rng.random(X.shape) < probability(X)
    model = jcs.fit_sketched_knn(X, rng.permutation(Y) if shuffle else Y, None, neighbors=neighbors)
    return abs(np.asarray(jcs.check(model).predict(queries)) - probability(queries)).mean()


def test_the_nearest_neighbour_errs_at_most_twice_as_often_as_bayes():
    assert_at_most(knn_error(ramp, 1), RAMP())

    # Labels 0 and 1 at points 0 and 1000: the diameter is 1 only after the embedding.
    embedded = 0.001 * np.array([[0], [1000]])
    samples = map(np.array, itertools.product([0, 1], repeat=2))
    votes = [s[np.asarray(jcs.nearest(embedded[s], embedded, 1)[0])[:, 0]] for s in samples]
    error = np.mean(np.array(votes) != [0, 1])
    assert error == 0.25
    assert_violates(error, theory.knn_error_bound(0, lipschitz=0.001, dimension=1, samples=2))


def test_a_vote_of_many_neighbours_comes_close_to_bayes():
    assert_at_most(knn_error(ramp, 11), RAMP(neighbors=11))
    assert_violates(knn_error(ramp, 11, shuffle=True), RAMP(neighbors=11))


@pytest.mark.parametrize(("neighbors", "limit"), [(1, 0.42), (11, 0.331)])
def test_the_limiting_errors_are_bounds_and_not_equalities(neighbors, limit):
    error = knn_error(lambda x: np.full_like(x, 0.3), neighbors)
    bound = theory.knn_error_bound(0.3, lipschitz=0, dimension=1, samples=1e30, neighbors=neighbors)
    assert error == pytest.approx(limit, abs=0.03)
    assert_at_most(error, bound)
    assert_violates(bound, error + 0.1)
