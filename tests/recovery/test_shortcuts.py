"""The operations that all decoders share, against peers, and the stages that follow them."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import lars_path, orthogonal_mp

import jcs
from jcs._src.kernels import build
from jcs._src.kernels.follow import follow_op, follow_rows_op
from jcs._src.kernels.runtime.target import Target, forced
from jcs._src.kernels.select import by_magnitude_op, largest_op
from jcs._src.kernels.support import fit_op, widen_op
from tests.support import assert_close, needs_kernel

M, N, K, SIGNALS = 37, 139, 18, 120  # no multiple of any vector, and two threads get work
RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((M, N)), RNG.standard_normal((SIGNALS, M))
A /= np.linalg.norm(A, axis=0)
UNITS = 10.0 ** np.linspace(-20, 20, N)
PATHS = [lars_path(A, y, method="lasso") for y in Y]


@pytest.fixture(params=[(np.float32, N), (np.float64, N), (np.float32, 0)], ids=str)
def kernel(request, x64, width):
    """Calls an operation's kernel at one width of vector, with or without the Gram matrix."""
    dtype, rows = request.param

    def call(op, *operands, **options):
        gram = (A.T @ A)[: N if op is widen_op else rows]
        shared = () if op in (by_magnitude_op, largest_op) else (gram, A.T)
        if op is follow_op and not rows:  # with room for so few rows that most must give way
            op, shared, options = follow_rows_op, (A * UNITS, 1 / UNITS), {**options, "held": 110}
        arrays = [
            x.astype(dtype if x.dtype.kind == "f" else np.int32) for x in (*shared, *operands)
        ]
        results, tree = jax.tree.flatten(op.results(*arrays, **options))
        found = jax.ffi.ffi_call(f"jcs_{op.name}", results)(*arrays, vector_bytes=width, **options)
        return tree.unflatten(map(np.asarray, found))

    return call


def dense(indices, values):
    x = np.zeros((len(indices), N + 1), values.dtype)
    np.put_along_axis(x, indices, values, axis=1)
    return x[:, :N]


def follow(kernel, rule, goal=0.0, by_noise=False, k=K, Y=Y):
    levels = (np.full(len(Y), level) for level in (1e-5, goal, k))
    options = {"width": k, "rule": rule, "by_noise": by_noise, "limit": 100.0}
    return kernel(follow_op, np.ones(N), Y, Y @ A, *levels, **options)


def test_the_kernel_takes_the_steps_of_omp(kernel):
    found = follow(kernel, "greedy")
    assert_close(dense(*found[:2]), orthogonal_mp(A, Y.T, n_nonzero_coefs=K).T)
    assert_close(found.residual_norm, np.linalg.norm(Y - dense(*found[:2]) @ A.T, axis=1))
    found = follow(kernel, "greedy", 2.5, by_noise=True)
    assert_close(dense(*found[:2]), orthogonal_mp(A, Y.T, tol=2.5**2).T)
    odd = np.stack([Y[0] * 0, Y[0] * np.nan, A[:, -1]])
    for rule in ("greedy", "positive", "strong", "foba", "orthogonal", "lasso"):
        assert (follow(kernel, rule, Y=odd).indices < N).sum(1).tolist() == [0, 0, 1]


def test_the_kernel_follows_the_path_past_variables_that_leave(kernel):
    found = follow(kernel, "lasso", 0.3, k=M)
    assert (found.steps > (found.indices < N).sum(1) + 1).mean() > 0.3
    expected = [[np.interp(-0.3, -M * knots, x) for x in path] for knots, _, path in PATHS]
    assert_close(dense(*found[:2]), expected)
    found = follow(kernel, "lasso", 2.0, by_noise=True, k=M)
    assert_close(found.residual_norm, np.full(SIGNALS, 2.0))
    assert_close(found.penalty, np.abs((Y - dense(*found[:2]) @ A.T) @ A).max(1))


@pytest.mark.parametrize("count", [1, 40, N])
def test_the_kernel_widens_and_fits_supports(kernel, count):
    support = np.argsort(RNG.random((SIGNALS, N)))[:, :K]
    support[:, 3] = N
    ks = np.full(SIGNALS, K)
    *fit, norms, is_accurate = kernel(
        fit_op, Y, Y @ A, np.zeros(SIGNALS), support, ks, width=K, ridge=0.0, limit=100.0
    )
    assert is_accurate.all()
    for x, y, chosen in zip(dense(*fit), Y, np.delete(support, 3, 1), strict=True):
        assert_close(x[chosen], np.linalg.lstsq(A[:, chosen], y)[0])
    residuals = Y - dense(*fit) @ A.T
    assert_close(norms, np.linalg.norm(residuals, axis=1))

    options = {"count": count, "outside": True}
    wider, levels = kernel(widen_op, np.ones(N), Y @ A, *fit, ks * 0 + count, **options)
    expected = -np.sort(-np.abs(residuals @ A))[:, :count]
    assert_close(np.abs(levels[:, K:]), expected)
    assert_close(levels, np.take_along_axis(np.pad(residuals @ A, [(0, 0), (0, 1)]), wider, 1))


@pytest.mark.parametrize("count", [129, 1700, 3001])
def test_the_kernel_picks_many_of_the_largest_and_none_that_is_negative(kernel, count):
    sizes = RNG.integers(-300, 900, (2, 3001)) / 1
    order = np.argsort(-sizes, kind="stable")[:, :count]
    expected = np.where(np.take_along_axis(sizes, order, 1) < 0, 3001, order)
    np.testing.assert_array_equal(kernel(largest_op, sizes, width=count), expected)


@pytest.mark.parametrize("length", [5, 200, 700])
def test_the_kernel_sorts_with_ties_to_the_first(kernel, length):
    values, indices = RNG.integers(-9, 9, (3, length)) / 1, np.tile(np.arange(length), (3, 1))
    order = np.argsort(-np.abs(values), kind="stable")
    expected = np.take_along_axis(values, order, 1)
    found = kernel(by_magnitude_op, indices, values, width=length, n=length)
    np.testing.assert_array_equal(found[0], np.where(expected == 0, length, order))
    np.testing.assert_array_equal(found[1], expected)


DECODERS = {
    "omp": lambda A, Y: jcs.omp(A, Y, 4, noise=0.1),
    "ols": lambda A, Y: jcs.ols(A, Y, 4, noise=0.1),
    "nonnegative": lambda A, Y: jcs.omp(A, Y, 4, nonnegative=True),
    "lasso": lambda A, Y: jcs.lasso(A, Y, 0.3),
    "lasso_lars": lambda A, Y: jcs.lasso_lars(A, Y, 4),
    "basis_pursuit": lambda A, Y: jcs.basis_pursuit(A, Y, noise=0.3),
    **{
        name: lambda A, Y, name=name: getattr(jcs, name)(A, Y, 4)
        for name in (
            "foba",
            "cosamp",
            "subspace_pursuit",
            "htp",
            "correlation_decode",
            "lasso_lars",
        )
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.one_in(2)
def test_the_shortcuts_settle_most_signals_and_give_what_the_search_does(name, unsettled):
    B = A[:, :40].copy()
    B[:, 1] = B[:, 0] + 0.05 * B[:, 2]  # too close for the Gram matrix, but not so close as to tie
    turns = np.arange(48)
    signals = Y[:48] / 50 + 3 * B.T[turns % 40] + 2 * B.T[(7 * turns + 3) % 40]
    signals[1], signals[2], signals[3] = 0, np.nan, B[:, :2].sum(1) + B[:, 1] - 9 * B[:, 2]
    with forced(Target("cpu", kernels=False)):
        expected = DECODERS[name](B, signals)
    has_kernel = jax.default_backend() == "cpu" and not build.load().obstacle
    for target in [Target("gpu", 2**27)] + [Target("cpu")] * has_kernel:
        unsettled.clear()
        with forced(target):
            found = DECODERS[name](B, signals)
        assert unsettled[0] < 16 and unsettled[-1] == 0
        assert found.status.tolist() == expected.status.tolist()
        np.testing.assert_allclose(found.x, expected.x, 1e-3, 2e-3)


@needs_kernel
def test_an_eager_call_that_the_shortcut_settles_compiles_no_search(unsettled):
    X = np.eye(N)[:5] + 2 * np.eye(N)[5:10]
    assert_close(jcs.check(jcs.basis_pursuit(A, X @ A.T)).x, X)
    assert unsettled == [0]


@needs_kernel
def test_a_compiled_call_on_constants_holds_every_stage():
    B = np.float32([[1, 1], [0, 1e-3], *np.zeros((4, 2))])
    y = B @ np.float32([2, -1])
    run = jax.jit(lambda: jcs.omp(B, y, 2))
    assert "@jcs_follow" in run.lower().as_text()
    assert_close(jcs.check(run()).x, [2, -1], 1e-3)


def test_the_residual_norm_of_a_long_signal_is_accurate():
    B, y = np.full((2**22, 2), 0.1, np.float32), np.full((2, 2**22), 0.7, np.float32)
    B[::2, 1], y[:, ::4] = -0.1, 0.3
    found = jcs.omp(B, y, 2)
    assert_close(
        found.residual_norm, np.linalg.norm(y - np.asarray(found.x, float) @ B.T, axis=1), 1e-5
    )


@pytest.mark.parametrize("name", ["omp", "ols", "foba", "cosamp", "lasso_lars"])
def test_hadamard_rows_decode_as_their_matrix_does(name):
    A = jcs.hadamard_rows(jax.random.key(0), 90, 1301, max_m=100)
    Y = np.random.default_rng(0).standard_normal((9, 100), np.float32) * (np.arange(100) < 90)
    found, expected = (jcs.check(getattr(jcs, name)(M, Y, 7)) for M in (A, A.to_dense()))
    assert_close(found.x, expected.x, 1e-4)
    assert_close(found.residual_norm, expected.residual_norm)


@pytest.mark.parametrize("count", [256, 257, 5000])
def test_the_kernel_sorts_long_answers_with_ties_to_the_first(kernel, count):
    rng = np.random.default_rng(count)
    values = rng.standard_normal(count).round(2) * 10.0 ** rng.integers(-3, 4, count)
    values = np.where(values == 0, np.inf, values).astype(np.float32)
    found = kernel(by_magnitude_op, np.arange(count)[None], values[None], width=count, n=count)
    order = np.argsort(-np.abs(values), kind="stable")
    assert found[0][0].tolist() == order.tolist()
    assert found[1][0].tolist() == values[order].tolist()
