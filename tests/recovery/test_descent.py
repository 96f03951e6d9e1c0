"""The lasso's kernel on its own: it settles ordinary signals, and what it settles is right."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, lars_path

import jcs
from jcs._src.kernels import build
from jcs._src.kernels.descend import Evidence, descend_op
from jcs._src.recovery.convex.descent import is_optimal
from jcs._src.recovery.core import decode

pytestmark = pytest.mark.usefixtures("cpu_kernel")

M, N, SIGNALS = 41, 150, 19
ROADS = ["dense", "gram", "sparse", "iterated"]


def solve(road, A, Y, penalty, weights=1, vector_bytes=None, matrix=None, **options):
    """The coefficients, and which signals the gap settles."""
    (m, n), dtype = A.shape, Y.dtype
    if matrix is None:
        places = np.indices(A.shape, np.int32).reshape(2, -1)
        matrix = (A,) if road in ROADS[:2] else (*places, A.ravel())
    rtol = float(np.finfo(dtype).eps) ** 0.5
    options = {
        "width": n if road == "iterated" else min(m, n),
        "max_rounds": 64,
        "nonnegative": False,
        "may_iterate": road == "iterated",
        "rtol": rtol,
        "whole_gram": road == "gram",
    } | options
    operands = *matrix, np.full(n, weights, dtype), Y, np.full(len(Y), penalty, dtype)
    call = jax.ffi.ffi_call("jcs_descend", descend_op.results(*operands, **options))
    found = call(*operands, vector_bytes=vector_bytes or build.load().vector_bytes, **options)
    indices, values, residual_norm, _, evidence = map(np.asarray, found)
    x = np.zeros((len(Y), n + 1))
    np.put_along_axis(x, indices, values, 1)
    x, settled = x[:, :n], np.asarray(is_optimal(Evidence(*evidence.T), rtol))
    assert (np.diff(np.abs(values)) <= 0).all() and ((indices == n) == (values == 0)).all()
    for row in np.flatnonzero(settled):
        miss = residual_norm[row] - np.linalg.norm(Y[row] - A @ x[row])
        assert abs(miss) <= 1e-5 * np.linalg.norm(Y[row].astype(float))
    return x, settled


def problem(kind="plain", dtype=np.float32, m=M, n=N, signals=SIGNALS):
    """A, Y and the least penalty at which a typical answer is zero."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    A = {
        "plain": A,
        "coherent": A + 2 * A[:, :1],
        "repeated": A[:, np.arange(n) // 2] * rng.choice([-1, 0, 1], n),
        "units": A * 10 ** rng.uniform(-2, 2, n),
        "rank five": A[:, :5] @ rng.standard_normal((5, n)),
    }[kind]
    Y = (rng.standard_normal((signals, n)) * (rng.random((signals, n)) < 0.1)) @ A.T
    Y += 0.05 * Y.std() * rng.standard_normal(Y.shape)
    return A.astype(dtype), Y.astype(dtype), np.median(np.abs(Y @ A).max(1))


@functools.cache
def on_the_path(share):
    """scikit-learn's answers to the plain problem."""
    A, Y, top = problem()
    options = {"method": "lasso", "alpha_min": share * top / M, "return_path": False}
    return np.stack([lars_path(A.astype(float), y.astype(float), **options)[2] for y in Y])


def gaps(A, Y, x, penalty):
    """The relative duality gaps, in float64."""
    A, Y = A.astype(float), Y.astype(float)
    r = Y - x @ A.T
    u = r / np.maximum(np.abs(r @ A).max(1, keepdims=True) / penalty, 1)
    return 1 - (u * (Y - u / 2)).sum(1) / ((r**2).sum(1) / 2 + penalty * np.abs(x).sum(1))


@pytest.mark.parametrize("road", ROADS[:3])
def test_answers_are_those_of_the_path_even_with_as_many_atoms_as_rows(road, width):
    A, Y, top = problem()
    for share, tolerance in (0.3, 1e-5), (0.03, 1e-5), (3e-4, 1e-4):
        x, settled = solve(road, A, Y, share * top, vector_bytes=width)
        expected = on_the_path(share)
        assert settled.all()
        np.testing.assert_allclose(x, expected, atol=tolerance * np.abs(expected).max())
    assert (x != 0).sum(1).max() == M


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("kind", ["coherent", "repeated", "units", "rank five"])
def test_awkward_columns_are_settled_at_the_optimum(road, kind):
    A, Y, top = problem(kind)
    x, settled = solve(road, A, Y, top / 50)
    assert settled.all() and gaps(A, Y, x, top / 50).max() < 4e-4


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_weights_and_signs_meet_the_conditions_of_optimality(x64, road, nonnegative, width):
    A, Y, top = problem(dtype=np.float64)
    weights = np.arange(N) % 50 / 20  # three are free
    x, settled = solve(road, A, Y, top / 10, weights, width, nonnegative=nonnegative)
    pulls, limits = (Y - x @ A.T) @ A, top / 10 * weights
    excess = np.maximum((pulls if nonnegative else np.abs(pulls)) - limits, 0)
    miss = np.where(x == 0, excess, np.abs(pulls - np.sign(x) * limits))
    assert settled.all() and miss.max() < (1e-6 if road == "iterated" else 1e-13) * top
    assert (x < 0).any() != nonnegative


@pytest.mark.parametrize("road", ROADS)
def test_scale_changes_no_answer_that_is_settled(road):
    A, Y, top = problem()
    expected, _ = solve(road, A, Y, top / 10)
    for a, b, is_in_range in (40, -60, True), (-40, 80, True), (70, 0, False), (-80, 0, False):
        x, settled = solve(road, A * 2.0**a, Y * 2.0**b, top / 10 * 2.0 ** (a + b))
        assert (settled == is_in_range).all()
        np.testing.assert_allclose(x[settled] * 2.0 ** (a - b), expected[settled], atol=1e-5)


@pytest.mark.parametrize("road", ROADS)
def test_what_it_cannot_solve_is_left_unsettled(road):
    A, Y, top = problem()
    penalties, spoilt = np.full(SIGNALS, top / 10), Y.copy()
    spoilt[0, 3], spoilt[1, 0], penalties[2:6], spoilt[6] = np.nan, np.inf, (0, 1e-9, np.nan, -1), 0
    x, settled = solve(road, A, spoilt, penalties)
    assert not settled[:6].any() and settled[6:].all() and not x[:7].any()
    for bad in np.nan, np.inf:
        assert not solve(road, np.where(np.eye(M, N, N - 1), bad, A), Y, top / 10)[1].any()
    assert not solve(road, A, Y, top / 10, np.where(np.arange(N) == 9, np.nan, 1))[1].any()
    assert not solve(road, A, Y, top / 100, max_rounds=1)[1].any()
    sizes = (on_the_path(0.3) != 0).sum(1)
    assert (solve(road, A, Y, 0.3 * top, width=12)[1] == (sizes <= 12)).all()
    assert sizes.min() <= 12 < sizes.max()


def test_coordinates_outside_the_matrix_are_ignored():
    A, Y, top = problem()
    rows, cols = np.indices(A.shape, np.int32).reshape(2, -1)
    rows[:2], cols[2:4] = (-1, M), (-(2**31), N)
    matrix = rows, cols, A.flatten()
    A[0, :4] = 0
    x, settled = solve("sparse", A, Y, top / 10, matrix=matrix)
    assert settled.all() and gaps(A, Y, x, top / 10).max() < 1e-5


@pytest.mark.parametrize("road", ROADS[:2])
def test_a_batch_of_more_signals_than_seats(road):
    A, Y, top = problem(signals=700)
    x, settled = solve(road, A, Y, top / 10)
    assert settled.all() and gaps(A, Y, x, top / 10).max() < 1e-5


def test_a_large_dense_support_goes_over_to_coordinate_descent():
    A, Y, top = problem(m=900, n=600, signals=2)
    x, settled = solve("dense", A, Y, top / 2000, width=600, may_iterate=True)
    assert settled.all() and (x != 0).sum(1).min() > 400
    np.testing.assert_allclose(x, np.stack([fitted(A, y, top / 2000) for y in Y]), atol=1e-4)


def fitted(A, y, penalty):
    peer = Lasso(penalty / len(y), fit_intercept=False, tol=1e-10, max_iter=10_000)
    return peer.fit(A.astype(float), y.astype(float)).coef_


@pytest.fixture
def first_stage_alone(monkeypatch):
    def first_stage(attempt, *_):
        found, is_settled = attempt(0, None)
        assert is_settled
        return found

    monkeypatch.setattr(decode, "in_turn", first_stage)


@pytest.mark.parametrize("m", [300, pytest.param(1100, marks=pytest.mark.slow)])
def test_a_sparse_lasso_needs_no_later_stage(first_stage_alone, m):
    """The smaller one stands before the path, and the larger before primal-dual steps."""
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((m, 5000), density=0.01, dtype=np.float32, rng=rng).tocsc()
    y = A[:, :60] @ np.ones(60, np.float32) + 0.1 * rng.standard_normal(m, np.float32)
    np.testing.assert_allclose(jcs.check(jcs.lasso(A, y, 0.3)).x, fitted(A, y, 0.3), atol=2e-3)


def test_vmap_over_matrices_and_weights_still_proposes():
    A, Y, top = problem()
    options = {"width": M, "max_rounds": 9, "rtol": 3e-4, "nonnegative": False}
    options |= {"may_iterate": False, "whole_gram": False}

    def values(A, weights):
        return descend_op(A, weights, Y, np.full(SIGNALS, top / 10, np.float32), **options)[1]

    found = jax.vmap(values)(np.stack([A, A[:, ::-1]]), np.float32([[1] * N, [2] * N]))
    for weight in 1, 2:
        expected = -np.sort(-np.abs(on_the_path(weight / 10)))[:, :M]
        np.testing.assert_allclose(np.abs(found[weight - 1]), expected, atol=1e-4)


@pytest.mark.parametrize("road", ROADS)
def test_a_tall_problem_is_settled_down_to_tiny_penalties(road):
    A, Y, top = problem(m=400, n=60)
    B = A.astype(float)
    for share in 1e-4, 1e-5, 1e-6:
        x, settled = solve(road, A, Y, top * share)
        assert settled.mean() > 0.9
        peer = Lasso(top * share / len(A), fit_intercept=False, tol=1e-12).fit(B, Y.T).coef_
        np.testing.assert_allclose(x[settled], peer[settled], atol=2e-3 * np.abs(peer).max())


def test_a_support_too_large_to_factorise_is_settled_at_a_tiny_penalty():
    rng = np.random.default_rng(0)
    S = scipy.sparse.random_array((12_000, 2500), density=0.004, dtype=np.float32, rng=rng).tocsc()
    y = np.float32(S @ rng.standard_normal(2500) + 0.2 * rng.standard_normal(12_000))
    penalty = 1e-6 * np.abs(y @ S).max()
    found = jcs.check(jcs.lasso(S, y, penalty, max_steps=64))
    peer = Lasso(penalty / len(y), fit_intercept=False, tol=1e-10).fit(S.astype(float), y).coef_
    np.testing.assert_allclose(found.x, peer, atol=1e-3)
