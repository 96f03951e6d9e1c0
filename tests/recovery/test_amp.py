"""Message passing: what a prior buys, and what happens where the steps diverge."""

import jax
import numpy as np
import pytest
import scipy.special

import jcs
from tests.hostile.problems import COHERENT, SCALED, draw
from tests.support import assert_close, assert_gradient_matches

M, N, K = 48, 400, 20
rng = np.random.default_rng(0)
A = (rng.standard_normal((M, N)) / M**0.5).astype(np.float32)
PRIOR = np.where(np.arange(N) < 40, 0.4, 0.003).astype(np.float32)
X = np.pad(
    rng.permuted(np.pad(rng.standard_normal((30, 16)), [(0, 0), (0, 24)]), axis=1),
    [(0, 0), (0, 360)],
)
X[:, 399] = 1  # which the prior thinks unlikely
Y = (X @ A.T).astype(np.float32)


def share_recovered(found):
    return np.mean(jcs.metrics.relative_error(X, found) < 1e-4)


def test_a_prior_recovers_what_is_too_dense_without_one():
    assert share_recovered(jcs.amp(A, Y, K, prior=PRIOR)) >= 0.9
    assert share_recovered(jcs.amp(A, Y, K)) <= 0.3


def test_a_prior_of_zero_rules_a_column_out():
    for matrix in A, np.abs(A):  # on the second it falls back
        found = jcs.amp(matrix, (X @ matrix.T).astype("f4"), K, prior=PRIOR * (np.arange(N) != 399))
        assert not np.asarray(found.x)[:, 399].any()


def test_the_first_step_is_the_posterior_mean_of_each_coefficient():
    y, norms = Y[0].astype(float), np.linalg.norm(A, axis=0)
    seen, noise, variance = y @ A / norms, y @ y / M, y @ y / PRIOR.sum()
    densities = [np.exp(-(seen**2) / (2 * v)) / v**0.5 for v in (noise + variance, noise)]
    chance = scipy.special.expit(np.log(PRIOR * densities[0] / ((1 - PRIOR) * densities[1])))
    found = jcs.amp(A, Y[0], N, prior=PRIOR, max_steps=1)
    assert found.status == jcs.Status.MAX_STEPS
    assert_close(found.x, chance * seen * variance / (noise + variance) / norms, 1e-4)


@pytest.mark.slow
@pytest.mark.device
def test_a_prior_may_be_swept_and_differentiated(x64):
    y = Y[0] + 0.1 * np.cos(np.arange(M))

    def first_values(prior):
        return jcs.amp(A.astype(float), y, K, prior=prior, max_steps=20).x[:40].sum()

    prior = PRIOR.astype(float)
    value = assert_gradient_matches(first_values, prior, 1e-4, 1e-8)
    swept = jax.vmap(first_values)(np.stack([prior, prior / 2, prior + 1]))
    assert_close(swept[0], value, 1e-8)
    assert swept[1] != value and np.isnan(swept[2])


@pytest.mark.slow
@pytest.mark.device
def test_on_hard_matrices_it_never_does_worse_than_nothing_and_falls_back_to_omp():
    fell_back = 0
    for kind in (*COHERENT, *SCALED):
        A, Y, *_ = draw(kind, 0, 67, 131, 6, 8)
        found, greedy = jcs.amp(A, Y, 12), jcs.omp(A, Y, 12)
        x, sizes = np.asarray(found.x, float), np.linalg.norm(Y, axis=1)
        assert (np.linalg.norm(Y - x @ A.T, axis=1) <= 1.001 * sizes).all(), kind
        is_flagged = np.asarray((found.status == jcs.Status.MAX_STEPS) & (found.steps < 100))
        excess = np.asarray(found.residual_norm) - 2 * np.asarray(greedy.residual_norm)
        assert (excess <= 1e-3 * sizes)[is_flagged].all(), kind
        fell_back += is_flagged.sum()
    assert fell_back >= 16


@pytest.mark.parametrize(
    ("prior", "message"), [(PRIOR[1:], "400 columns"), (2.0, "from 0 to 1"), (-PRIOR, "prior must")]
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        jcs.amp(A, Y, K, prior=prior)


def test_a_slow_start_or_a_stall_is_not_taken_for_an_answer():
    signals = rng.permuted(np.tile(np.arange(120) < 6, (200, 1)), axis=1)
    for matrix in A[:40, :120], np.abs(A[:40, :120]):
        y = (signals @ matrix.T).astype(np.float32)
        is_easy = jcs.metrics.relative_error(signals, jcs.omp(matrix, y, 6)) < 1e-4
        assert is_easy.any()
        assert (jcs.metrics.relative_error(signals, jcs.amp(matrix, y, 6))[is_easy] < 0.1).all()


def test_heavy_noise_is_no_divergence_and_posterior_means_beat_least_squares():
    matrix, signals = A[:40, :120], X[:, :120] * (np.arange(120) < 15)
    y = (signals @ matrix.T + 0.2 * np.random.default_rng(1).standard_normal((30, 40))).astype("f4")
    found, greedy = jcs.amp(matrix, y, 8), jcs.omp(matrix, y, 8)
    assert np.count_nonzero(found.status) <= 2
    errors = [jcs.metrics.relative_error(signals, each).mean() for each in (found, greedy)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_prior_does_not_hide_a_stall(noise):
    rng = np.random.default_rng(0)
    matrix = rng.random((60, 120))
    signals = rng.permuted(np.tile(np.r_[1, 1, -1, -1, np.zeros(116)], (200, 1)), axis=1)
    y = signals @ matrix.T + noise * rng.standard_normal((200, 60))
    greedy = np.asarray(jcs.metrics.relative_error(signals, jcs.omp(matrix, y, 4))) < 1e-4 + noise
    assert greedy.sum() >= 190
    for prior in np.full(120, 4 / 120), np.linspace(0.01, 0.1, 120):
        found = jcs.amp(matrix, y, 4, prior=prior)
        is_right = np.asarray(jcs.metrics.relative_error(signals, found)) < 1e-4 + noise
        assert is_right[greedy].all() and np.asarray(found.status)[~is_right].all()


@pytest.mark.slow
def test_nor_does_a_loose_tolerance_on_a_coherent_matrix():
    rng = np.random.default_rng(1)
    matrix = rng.standard_normal((60, 120)) + 2
    signals = rng.permuted(np.tile(np.r_[2, -1, -1, np.zeros(117)], (200, 1)), axis=1)
    found = jcs.amp(matrix, signals @ matrix.T, 3, prior=0.02, rtol=0.2)
    is_wrong = jcs.metrics.relative_error(signals, found) > 1e-4
    assert is_wrong.mean() < 0.1 and (found.status[is_wrong] == jcs.Status.MAX_STEPS).all()
