"""The formulas, the numbers of rows that they ask for, and what they all refuse."""

import math

import jax
import numpy as np
import pytest
import scipy.stats

import jcs
from jcs import theory
from tests.support import assert_close, assert_gradient_matches

KEY = jax.random.key(0)
EYE = np.eye(4, dtype=np.float32)


def test_donoho_tanner_is_where_the_statistical_dimension_equals_m():
    # The descent cone of the ℓ1 norm at k/n = ρ (Amelunxen, Lotz, McCoy and Tropp 2014).
    rho, t = np.array([1e-4, 0.01, 0.1, 0.4, 0.9]), np.linspace(0, 6, 60_001)[:, None]
    outside = 2 * ((1 + t**2) * scipy.stats.norm.sf(t) - t * scipy.stats.norm.pdf(t))
    m_over_n = (rho * (1 + t**2) + (1 - rho) * outside).min(0)
    assert_close(theory.donoho_tanner(m_over_n), rho / m_over_n)
    assert_close(theory.donoho_tanner([0, 1]), [0, 1])


def test_donoho_tanner_differentiates(x64):
    assert_gradient_matches(theory.donoho_tanner, np.float64(0.3))


def test_gaussian_rip_bound_counts_the_supports():
    a = (3**0.5 + math.sqrt(2 * math.log(2 * math.comb(10**6, 3) / 0.01))) / 20
    assert_close(theory.gaussian_rip_bound(400, 10**6, 3, failure=0.01), 2 * a + a * a)


def test_the_tuned_penalty_minimises_the_excess():
    problem = {"norm": 3, "radius": 2, "epsilon": 0.1, "samples": 50}
    C = theory.tuned_penalty(**problem) * np.array([0.9, 1, 1.1], np.float32)
    excess = theory.hinge_excess_bound(C, **problem)
    assert excess.argmin() == 1
    assert_close(excess[1], 6 * math.sqrt(0.3 + 4.4 / 50))


def test_a_bound_whose_hypothesis_fails_is_infinite():
    few = theory.knn_error_bound(0.1, lipschitz=1, dimension=1, samples=100, neighbors=5)
    assert np.isposinf([*theory.decoding_factors(1.5), theory.l1_recovery_factor(0.2), few]).all()


def test_formulas_broadcast_keep_float32_and_give_nan_for_bad_traced_values(x64):
    values = np.array([0.1, -1, np.nan], np.float32)
    for formula in (
        theory.donoho_tanner,
        theory.l1_recovery_factor,
        lambda x: theory.welch_bound(30 * x, 100),
        lambda x: theory.rip1_bounds(x, 3, p=2)[1],
        lambda x: theory.decoding_factors(x)[0],
        lambda x: theory.gaussian_rip_bound(100, 50, 3, failure=x),
        lambda x: theory.nonnegative_rip_floor(100 * x, 500, 30),
        lambda x: theory.tuned_penalty(norm=1, radius=1, epsilon=x, samples=10),
        lambda x: theory.knn_error_bound(x, lipschitz=1, dimension=1, samples=10),
    ):
        found = np.asarray(jax.jit(formula)(values))
        assert found.dtype == np.float32 and np.isfinite(found[0]) and np.isnan(found[1:]).all()


@pytest.mark.parametrize(
    ("family", "n"),
    [
        *((family, 600) for family in ["gaussian", "rademacher", "hadamard_rows", "srht"]),
        *((family, 600) for family in ["fourier_rows", "delsarte_goethals", "devore"]),
        *((family, 100) for family in ["sparse_sign", "expander"]),
    ],
)
def test_the_measurements_asked_for_give_the_constant(family, n):
    m, make = theory.measurements_needed(family, n, 2, delta=0.5), getattr(jcs, family)
    A = make(m, n) if family in ("devore", "delsarte_goethals") else make(KEY, m, n)
    if family == "expander":
        assert theory.expansion(A, 2) <= 0.25
    else:
        matrix = np.asarray(A.to_dense()) * (m**0.25 if family == "devore" else 1)
        gram = matrix.conj().T @ matrix - np.eye(n)
        mean, half_gap = np.add.outer(*[gram.diagonal().real / 2] * 2), gram.diagonal().real / 2
        radius = np.hypot(np.subtract.outer(half_gap, half_gap), abs(gram) * (1 - np.eye(n)))
        assert 0.1 < (abs(mean) + radius).max() <= 0.5 + 1e-6
    assert m < 1500


def test_the_number_of_gaussian_rows_is_the_least_that_the_bound_allows(x64):
    m = theory.measurements_needed("gaussian", 10**5, 20, delta=0.3)
    before, after = theory.gaussian_rip_bound(np.array([m - 1, m]), 10**5, 20)
    assert before > 0.3 >= after


@pytest.mark.parametrize("family", ["gaussian", "rademacher", "srht", "sparse_sign"])
def test_the_sketch_rows_asked_for_keep_the_subspace(family):
    m = theory.sketch_rows_needed(family, 4096, 1, delta=0.8)
    X = np.column_stack([np.ones(4096), np.arange(4096) == 0]).astype(np.float32)
    images = np.asarray(getattr(jcs, family)(KEY, m, 4096) @ np.linalg.qr(X).Q)
    assert m < 4096 and np.linalg.norm(images.T @ images - np.eye(2), 2) <= 0.8
    assert theory.sketch_rows_needed(family, 4096, 1, delta=0.8, targets=100) > m


REFUSED = [
    (lambda: theory.coherence(np.ones(3)), ValueError, "A must be a matrix"),
    (lambda: theory.babel(EYE, -1), ValueError, "k must be at least 0"),
    (lambda: theory.rip_constant(EYE, 0), ValueError, "k must be at least 1"),
    (lambda: theory.rip_constant(EYE, 5), ValueError, "at most 4"),
    (lambda: theory.rip_constant(EYE, 2, max_supports=5), ValueError, "Use rip_bounds"),
    (lambda: theory.rip_constant(jcs.dct(10**7), 10**6), ValueError, "1,000,000 supports"),
    (lambda: jax.jit(lambda k: theory.rip_constant(EYE, k))(2), TypeError, "k is traced"),
    (lambda: theory.rip_bounds(EYE, EYE, 2), TypeError, "random key"),
    (lambda: theory.expansion(jcs.devore(49, 343), 5), ValueError, "Use expansion_bound"),
    (lambda: theory.expansion(np.triu(EYE + 1), 2), ValueError, "constant degree"),
    (lambda: theory.expansion_bound(0 * EYE, 2), ValueError, "constant degree"),
    (lambda: theory.distortion(EYE, np.ones((4, 3))), ValueError, "do not multiply"),
    (lambda: theory.distortion(EYE, np.ones((0, 4))), ValueError, "a row and a column"),
    (lambda: theory.subspace_distortion(EYE, EYE, np.ones(3)), ValueError, "must be equal"),
    (lambda: theory.gaussian_width(1j * EYE), TypeError, "real data"),
    (lambda: theory.sparsity_error(EYE, 0), ValueError, "k must be at least 1"),
    (lambda: theory.sparsity_error(1.0, 1), ValueError, "Pass a vector"),
    (lambda: theory.donoho_tanner(1.5), ValueError, "at most 1, but is 1.5"),
    (lambda: theory.welch_bound(0, 3), ValueError, "m must be finite and positive"),
    (lambda: theory.rip1_bounds(0.1, 2, p=0.5), ValueError, "1/p must be at most 1"),
    (lambda: theory.gaussian_rip_bound(5, 3, 4), ValueError, "k must be at most n"),
    (lambda: theory.measurements_needed("gauss", 9, 2, delta=0.5), ValueError, "gaussian, rad"),
    (lambda: theory.measurements_needed("poisson", 9, 2, delta=0.5), ValueError, "non-negative"),
    (lambda: theory.measurements_needed("srht", 9, 2, delta=1), ValueError, "between 0 and 1"),
    (lambda: theory.sketch_rows_needed("devore", 9, 2, delta=0.5), ValueError, "one of the names"),
]


@pytest.mark.parametrize(("call", "error", "remedy"), REFUSED, ids=[row[2] for row in REFUSED])
def test_is_refused(call, error, remedy):
    with pytest.raises(error, match=remedy):
        call()
