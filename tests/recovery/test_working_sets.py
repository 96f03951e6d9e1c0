"""Working sets in plain JAX: what they settle is right, and they settle ordinary signals."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import jcs
from jcs._src.kernels.runtime.target import forced, standard
from jcs._src.recovery.core import decode
from tests.hostile import oracles
from tests.support import assert_lowers_for_accelerators

M, N = 160, 1400  # wide enough for two widths of set
GROUPS = np.random.default_rng(0).permutation(np.arange(N) ** 2 // (4 * N))
SETS = {"method": "working_set"}


@pytest.fixture
def settled(monkeypatch):
    """Runs the first stage alone, without kernels, and lists which signals it settled."""
    flags = []

    def first_stage(attempt, *_):
        with forced(dataclasses.replace(standard("cpu"), kernels=False)):
            found, _ = attempt(0, None)
        flags[:] = np.ravel(found.is_settled).tolist()
        return found

    monkeypatch.setattr(decode, "in_turn", first_stage)
    return flags


def planted(k, dtype=np.float32, m=M, n=N):
    rng = np.random.default_rng(k)
    A = rng.standard_normal((m, n)) / m**0.5
    x = rng.standard_normal(n) * rng.permutation(np.arange(n) < k)
    if np.issubdtype(dtype, np.complexfloating):
        A, x = (z * np.exp(2j * np.pi * rng.random(z.shape)) for z in (A, x))
    return A.astype(dtype), x.astype(dtype), (0.01 * rng.standard_normal(m)).astype(dtype)


def assert_is_optimal(A, y, x, limits, groups=None, nonnegative=False):
    """The correlations are a subgradient of the penalty."""
    x = np.asarray(x, complex)
    labels, c = np.arange(len(x)) if groups is None else groups, A.conj().T @ (y - A @ x)
    c = np.where(nonnegative & (x == 0), np.maximum(c.real, 0), c)
    sizes, pulls = (np.sqrt(np.bincount(labels, np.abs(z) ** 2))[labels] for z in (x, c))
    inside = np.abs(c - limits * x / np.where(sizes > 0, sizes, 1))
    assert np.where(sizes > 0, inside, pulls - limits).max() < 2e-6 * np.linalg.norm(y)


def test_a_set_grows_through_every_width(settled, monkeypatch):
    monkeypatch.setattr("jcs._src.recovery.convex.working_set.stage.set_widths", lambda _: (24, 96))
    A, x, noise = planted(20)
    weights = np.arange(N) % 350 / 350 + (np.arange(N) % 350 > 0)
    y, penalties = A @ x + noise, np.array([9, 1, 0.2, 0.01])
    found = jcs.lasso(A, np.tile(y, (4, 1)), penalties, weights=weights, **SETS)
    assert all(settled)
    counts = np.count_nonzero(found.x, axis=1)
    assert counts[0] == 4 and counts[-1] > 96
    for answer, penalty in zip(found.x, penalties, strict=True):
        assert_is_optimal(A, y, answer, penalty * weights)


def test_basis_pursuit_is_exact_or_left_to_the_path(settled):
    A, x, noise = planted(12)
    solve = functools.partial(jcs.basis_pursuit, **SETS)
    for size in 1e-15, 1, 1e15:
        found = solve(A * np.float32(size), A @ x)
        assert all(settled) and np.array_equal(found.x != 0, x != 0)
        np.testing.assert_allclose(found.x * size, x, atol=3e-6)

    y, bound = A @ x + noise, np.linalg.norm(noise)
    found = solve(A, y, noise=bound)
    assert all(settled) and np.linalg.norm(y - A @ found.x) == pytest.approx(bound, rel=1e-5)
    assert_is_optimal(A, y, found.x, np.abs((y - A @ found.x) @ A).max())
    assert not solve(A, y, noise=2 * np.linalg.norm(y)).x.any() and all(settled)
    assert not solve(A, 0 * y).x.any() and all(settled)

    repeated, uneven = A.copy(), A * np.float32(10.0 ** (8 * (np.arange(M) < 2)))[:, None]
    repeated[:, np.flatnonzero(x == 0)[0]] = A[:, np.abs(x).argmax()]
    for B, signal in (repeated, A @ x), (uneven, uneven @ x), (A, y):
        assert solve(B, signal).steps < 1000 and not any(settled)


@pytest.mark.slow
def test_complex_groups_of_unequal_size(settled):
    A, x, noise = planted(5, np.complex64)
    y, weights = A @ x + noise, np.sqrt(np.unique(GROUPS, return_counts=True)[1])
    found = jcs.group_lasso(A, y, 0.05, groups=GROUPS, weights=weights, **SETS)
    assert all(settled)
    assert_is_optimal(A, y, found.x, 0.05 * np.sqrt(np.bincount(GROUPS))[GROUPS], GROUPS)


@pytest.mark.slow
def test_a_sparse_matrix_with_empty_columns(settled):
    A = scipy.sparse.random_array((M, 20_000), density=0.02, rng=0, dtype=np.float32)
    y = A @ np.abs(planted(8, n=20_000)[1]) - 0.1
    found = jcs.lasso(A, y, 0.2, nonnegative=True, **SETS)
    assert all(settled) and found.x.min() == 0
    assert_is_optimal(A, y, found.x, 0.2, nonnegative=True)


@pytest.mark.slow
def test_a_loose_gap_is_met_within_the_steps_allowed(settled):
    A, x, noise = planted(3, m=30, n=50)
    Y, bounds = np.stack([A @ x + noise] * 2), np.float32([0.1, 0])
    found = jcs.basis_pursuit(1j * A, Y, noise=bounds, rtol=0.01, max_steps=40, **SETS)
    assert settled == [True, False] and found.steps.max() <= 40
    least = oracles.least_l1(A.astype(float), Y[0].astype(float), 0.1)
    assert np.abs(found.x[0]).sum() == pytest.approx(least, rel=0.01)


@pytest.mark.slow
def test_thousands_of_non_zeros_on_a_transform():
    A = jcs.srht(jax.random.key(0), 2**14, 2**17)
    x = jcs.data.sparse_signal(jax.random.key(1), 2**17, 2500)
    found = jcs.check(jcs.basis_pursuit(A, A @ x))
    assert found.steps < 300 and jcs.metrics.relative_error(x, found) < 3e-6


@pytest.mark.slow
@pytest.mark.parametrize("dtype, bound", [(np.float64, 0.1), (np.complex128, 0.0)])
def test_the_gradient_is_that_of_the_answer(dtype, bound, x64):
    """Before the path for real data, and for complex data before primal-dual steps."""
    A, x, noise = planted(3, dtype, 30, 50)

    def answer(size, x):
        return jcs.basis_pursuit(size * A, A @ x + bound * noise, noise=bound, **SETS).x

    step = x * np.arange(50) / 50
    slope = jax.jvp(answer, (7.0, x), (1.0, step))[1]
    ahead, behind = (answer(7 + h, x + h * step) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, atol=1e-6)


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    A, x, _ = planted(5)
    solve = functools.partial(jcs.group_lasso, penalty=0.1, groups=GROUPS, **SETS)
    assert_lowers_for_accelerators(solve, A, A @ x)
