"""Long pursuits, on the whole Gram matrix and on rows that are fetched on demand."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import orthogonal_mp

import jcs
from jcs._src.kernels.follow import follow_op, follow_rows_op
from jcs._src.kernels.runtime.target import Target, forced
from tests.support import assert_close, needs_kernel

M, N, K = 260, 651, 70


def problem(signals, correlation=0.4, n=N):
    rng = np.random.default_rng(signals)
    A = rng.standard_normal((M, n))
    A[:, 1:] += correlation * A[:, :-1]
    A /= np.linalg.norm(A, axis=0)
    X = rng.standard_normal((signals, n)) * (rng.random((signals, n)) < 50 / n)
    X[:, -1] = 1.5  # past the last whole vector
    return A, X @ A.T + 0.02 * rng.standard_normal((signals, M))


def follow(A, Y, rule, held, vector_bytes):
    """The kernel's coefficients: on the whole Gram matrix, unless only some rows are `held`."""
    n, levels = A.shape[1], np.zeros(len(Y))
    op, tables = (follow_rows_op, (A, np.ones(n))) if held else (follow_op, (A.T @ A, A.T))
    operands = *tables, np.ones(n), Y, Y @ A, levels, levels, np.full(len(Y), K, np.int32)
    options = {"width": K, "rule": rule, "by_noise": False, "limit": 400.0}
    options |= {"held": held} if held else {}
    call = jax.ffi.ffi_call(f"jcs_{op.name}", jax.tree.leaves(op.results(*operands, **options)))
    indices, values, *_ = call(*operands, vector_bytes=vector_bytes, **options)
    x = np.zeros((len(Y), n + 1))
    np.put_along_axis(x, np.asarray(indices), np.asarray(values), 1)
    return x[:, :n]


@pytest.mark.parametrize("held", [0, 1, 300, N])
def test_screening_and_fetching_leave_omp_exact(x64, width, held):
    for correlation in (0, 1):
        A, Y = problem(9, correlation)
        expected = orthogonal_mp(A, Y.T, n_nonzero_coefs=K).T
        assert_close(follow(A, Y, "greedy", held, width), expected)


def test_screening_gives_ties_to_the_first(x64, width):
    A, Y = problem(3, n=320)
    x = follow(np.hstack([A, A]), Y, "greedy", 0, width)
    assert_close(x, np.pad(orthogonal_mp(A, Y.T, n_nonzero_coefs=K).T, [(0, 0), (0, 320)]))


def test_screening_among_positive_correlations(x64, width):
    A, Y = problem(5)
    for x, y in zip(follow(A, Y, "positive", N, width), Y, strict=True):
        support, fit = [], np.zeros(0)
        while len(support) < np.count_nonzero(x):
            support.append(((y - A[:, support] @ fit) @ A).argmax())
            fit = np.linalg.lstsq(A[:, support], y)[0]
        assert len(support) > 20
        assert_close(x[support], fit)


def test_threads_share_the_steps_of_a_lone_path(x64, width):
    A, Y = problem(1, n=10_001)
    x = follow(A, Y, "lasso", 500, width)[0]
    assert np.count_nonzero(x) == K
    correlations = (Y[0] - A @ x) @ A
    assert_close(correlations[x != 0], np.sign(x[x != 0]) * np.abs(correlations).max())


@needs_kernel
@pytest.mark.parametrize("method", ["gram", "gram_rows"])
def test_the_first_stage_settles_noisy_signals_of_many_atoms(method, unsettled):
    A, Y = problem(9)
    units = 10.0 ** np.linspace(-15, 15, N)
    found = jcs.omp(np.float32(A * units), np.float32(Y), K, normalize=True, method=method)
    assert unsettled == [0]
    assert_close(jcs.check(found).x * units[None], orthogonal_mp(A, Y.T, n_nonzero_coefs=K).T, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gram", "gram_rows"])
def test_an_accelerator_settles_them_by_a_program_that_does_not_grow(
    method, unsettled, monkeypatch
):
    A, Y = map(np.float32, problem(9))
    with forced(Target("gpu", 2**27)):
        found = jcs.omp(A, Y, K, method=method)
        assert unsettled == [0]
        monkeypatch.undo()
        short, long = (
            jax.jit(lambda A, Y, k=k: jcs.omp(A, Y, k, method=method)).lower(A, Y).as_text()
            for k in (200, 260)
        )
    assert_close(jcs.check(found).x, orthogonal_mp(A, Y.T, n_nonzero_coefs=K).T, 1e-4)
    assert long.count("\n") < 1.02 * short.count("\n")
    assert (f"{N}x{N}xf32" in long) == (method == "gram")


@needs_kernel
@pytest.mark.slow
def test_the_kernel_drops_the_atoms_that_foba_does(x64, unsettled):
    A, Y = problem(9, 1)
    expected = jcs.check(jcs.foba(A, Y, 30, method="basis"))
    assert (expected.steps > 60).mean() > 0.5
    for method in ("gram", "gram_rows"):
        unsettled.clear()
        found = jcs.foba(A, Y, 30, method=method)
        assert unsettled == [0] and found.steps.tolist() == expected.steps.tolist()
        assert_close(found.x, expected.x)
