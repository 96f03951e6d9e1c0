"""Orthogonal least squares, against trying every column at every step."""

import numpy as np
import pytest

import jcs
from tests.support import assert_close

M, N, K = 16, 40, 6


def by_trial(A, y, k):
    def fit(support):
        values = np.linalg.lstsq(A[:, support], y, rcond=1e-10)[0]
        return np.linalg.norm(y - A[:, support] @ values), values

    support, x = [], np.zeros(A.shape[1], A.dtype)
    for _ in range(k):
        support.append(min(range(len(x)), key=lambda j: round(fit([*support, j])[0], 10)))
    x[support] = fit(support)[1]
    return x


def problem(dtype=float):
    rng = np.random.default_rng(0)
    A, Y = rng.standard_normal((M, N)), rng.standard_normal((8, M))
    if dtype is complex:
        A, Y = A + 1j * rng.standard_normal(A.shape), Y + 1j * rng.standard_normal(Y.shape)
    return A + A[:, :1], Y


@pytest.mark.parametrize("method", ["gram", "gram_rows", "basis"])
def test_each_step_leaves_the_least_residual(method):
    A, Y = problem()
    A[:, 5] = 0
    expected = np.array([by_trial(A, y, K) for y in Y])
    units = 10.0 ** np.linspace(-20, 20, N)
    found = jcs.check(jcs.ols(np.float32(A * units), np.float32(Y), K, method=method))
    assert_close(found.x * units[None], expected, 1e-4)


@pytest.mark.slow
def test_complex_columns_behind_an_operator():
    A, Y = problem(complex)
    operator = jcs.as_operator(np.complex64(A)) @ jcs.as_operator(np.eye(N, dtype=np.complex64))
    assert_close(jcs.ols(operator, np.complex64(Y), K).x, [by_trial(A, y, K) for y in Y], 1e-4)


@pytest.mark.parametrize("method", ["gram", "gram_rows", "basis"])
def test_a_short_remainder_counts_but_one_of_rounding_does_not(method):
    A, Y = problem()
    # The second column adds to the first just what the signals need, at an angle that squares to 0.
    Y = 30 * A[:, 0] + Y[0] + 0.1 * Y
    A[:, 1] = A[:, 0] + 2e-4 * (Y[0] - 30 * A[:, 0])
    A[:, 2:4] = A[:, :2] * [3, 1 / 7]
    A, Y = np.float32(A), np.float32(Y)
    found = jcs.check(jcs.ols(A, Y, 2, max_k=K, method=method))
    assert (np.sort(found.indices[:, :2] % 2) == [0, 1]).all() and found.indices[:, :2].max() < 4
    least = np.linalg.lstsq(A[:, :2].astype(float), Y.T.astype(float))[1] ** 0.5
    assert_close(found.residual_norm, least, 0.02)

    A = np.float32(problem()[0][:, :3] @ np.random.default_rng(1).standard_normal((3, N)))
    found = jcs.ols(A, Y, K, method=method)
    assert (found.status == jcs.Status.RANK_DEFICIENT).all()
    assert ((found.indices < N).sum(1) == 3).all()
