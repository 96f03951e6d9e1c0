"""The greedy decoders against peers, and against their definitions written out in NumPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import orthogonal_mp

import jcs
from jcs._src.kernels.runtime.target import forced, standard
from tests.support import assert_close, assert_gradient_matches


def unit_columns(m, n, signals, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A / np.linalg.norm(A, axis=0), rng.standard_normal((signals, m))


def fit(A, y, support):
    x = np.zeros(A.shape[1], A.dtype)
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def largest(x, k):
    return np.argsort(-np.abs(x), kind="stable")[:k]


@pytest.mark.parametrize("signals", [3, 300], ids=["residuals", "gram"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_omp_equals_scikit_learn(signals, dtype, x64):
    A, Y = unit_columns(40, 101, signals)
    found = jcs.check(jcs.omp(A.astype(dtype), Y.astype(dtype), 8))
    assert_close(found.x, orthogonal_mp(A, Y.T, n_nonzero_coefs=8).T)


def test_omp_stops_at_the_noise_level_in_a_large_batch():
    A, Y = unit_columns(60, 80, 100)
    found = jcs.check(jcs.omp(A, Y, 20, noise=5.5))
    assert_close(found.x, orthogonal_mp(A, Y.T, tol=5.5**2).T)


@pytest.mark.parametrize("decoder", [jcs.omp, jcs.foba, jcs.lasso_lars])
def test_a_large_batch_with_a_k_for_each_equals_small_ones(decoder):
    A, Y = unit_columns(30, 40, 120)
    A[:, 1] = A[:, 0] + 0.01 * A[:, 2]  # too close for the Gram matrix
    Y[:20] += 400 * (A[:, 1] - A[:, 0])
    Y[20], Y[21] = 0, np.nan
    ks = np.arange(120) % 7
    large = decoder(A, Y, ks, max_k=6)
    small = [decoder(A, Y[i : i + 4], ks[i : i + 4], max_k=6) for i in range(0, 120, 4)]
    assert large.status.tolist() == np.concatenate([part.status for part in small]).tolist()
    np.testing.assert_allclose(large.x, np.concatenate([part.x for part in small]), 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.device
def test_complex_omp_equals_its_definition_and_has_a_gradient(x64):
    (A, Y), (B, Z) = unit_columns(20, 30, 40), unit_columns(20, 30, 40, seed=1)
    A, Y = (A + 1j * B) / 2**0.5, Y + 1j * Z
    for y, x in zip(Y, np.asarray(jcs.omp(A, Y, 4).x), strict=True):
        support, expected = [], np.zeros(30)
        for _ in range(4):
            support.append(np.abs(A.conj().T @ (y - A @ expected)).argmax())
            expected = fit(A, y, support)
        assert_close(x, expected)
    assert_gradient_matches(lambda A: jcs.omp(A, Y[0], 4).x.imag.sum(), A)


def test_the_program_does_not_grow_with_the_number_of_signals():
    def lines(signals):
        A, Y = (jax.ShapeDtypeStruct(s, np.float32) for s in [(300, 1024), (signals, 300)])
        return jax.jit(lambda A, Y: jcs.omp(A, Y, 10)).lower(A, Y).as_text().count("\n")

    with forced(standard("cpu")):
        assert lines(2**13) == lines(2**17)
    # An accelerator's blocks are so large that the first batch needs no loop, and leaves no rest.
    assert lines(2**22) < 1.2 * lines(2**13)


def test_nonnegative_omp_ends_at_the_nonnegative_least_squares_solution():
    A, Y = unit_columns(20, 16, 50)
    A = np.abs(A) + 0.3 * A  # correlated columns, so that some must be dropped
    expected = [scipy.optimize.nnls(A, y)[0] for y in Y + 1]
    found = jcs.check(jcs.omp(A, Y + 1, 16, nonnegative=True))
    assert (np.asarray(found.steps) > np.count_nonzero(expected, axis=1) + 1).any()
    assert_close(found.x, expected)


def test_correlation_decoding_refits_the_largest_correlations():
    A, Y = unit_columns(20, 50, 10)
    expected = [fit(A, y, largest(A.T @ y, 5)) for y in Y]
    assert_close(jcs.correlation_decode(A, Y, 5).x, expected)


def test_foba_undoes_the_mistake_of_omp():
    A, y = np.array([[1, 0, 2 / 3], [0, 1, 2 / 3], [0, 0, 1 / 3]]), [1, 0.9, 0]
    assert_close(jcs.omp(A, y, 2, max_k=5).x, [0.28, 0, 1.08])
    assert_close(jcs.foba(A, y, 2, max_k=5).x, [1, 0.9, 0])


@pytest.mark.parametrize("m", [30, 10], ids=["tall", "minimum-norm"])
def test_a_cosamp_step_equals_its_definition(m, x64):
    A, Y = unit_columns(m, 50, 10)
    supports = [largest(fit(A, y, largest(A.T @ y, 12)), 6) for y in Y]
    found = jcs.cosamp(A, Y, 6, max_steps=1)
    assert found.status.tolist() == [jcs.Status.MAX_STEPS] * 10
    assert_close(found.x, [fit(A, y, support) for y, support in zip(Y, supports, strict=True)])


@pytest.mark.parametrize("decoder", [jcs.foba, jcs.cosamp, jcs.subspace_pursuit, jcs.htp, jcs.ssmp])
@pytest.mark.slow
@pytest.mark.device
def test_recovery_where_correlation_decoding_fails(decoder):
    rng = np.random.default_rng(0)
    A = jcs.expander(jax.random.key(0), 100, 200)
    X = rng.permuted(np.pad(rng.standard_normal((40, 8)), [(0, 0), (0, 192)]), axis=1)

    def successes(decoder):
        return (np.abs(np.asarray(decoder(A, X @ A.T, 8).x) - X).max(axis=1) < 1e-4).sum()

    assert successes(decoder) >= 38
    assert successes(jcs.correlation_decode) <= 10


@pytest.mark.parametrize("m, dtype", [(12, np.float32), (40, np.float32), (40, np.float64)])
@pytest.mark.slow
@pytest.mark.device
def test_a_step_of_ssmp_follows_its_definition(m, dtype):
    A, Y = unit_columns(m, 60, 10)

    def support(y):
        x = np.zeros(60)
        for _ in range(6):
            residual = y - A @ x
            changes = residual[:, None] / A  # the best change zeroes some entry of the residual
            misfits = np.abs(residual[:, None, None] - A[:, None] * changes).sum(0)
            row, column = np.unravel_index(misfits.argmin(), misfits.shape)
            x[column] += changes[row, column]
        return sorted(np.argsort(-np.abs(x))[:3].tolist())

    with jax.enable_x64(dtype is np.float64):
        found = jcs.ssmp(A.astype(dtype), Y.astype(dtype), 3, max_steps=1)
    assert np.sort(found.indices).tolist() == [support(y) for y in Y]


@pytest.mark.slow
@pytest.mark.device
def test_ssmp_finds_the_support_despite_a_gross_error():
    A = jcs.devore(49, 343)
    x = np.zeros(343)
    x[[5, 200]] = 1, -2
    y = np.array(A @ x)
    y[np.flatnonzero(y == 0)[0]] = 50
    assert sorted(jcs.ssmp(A, y, 2).indices.tolist()) == [5, 200]
    assert sorted(jcs.omp(A, y, 2).indices.tolist()) != [5, 200]


def test_gross_errors_do_not_reach_the_values_of_ssmp():
    E, rng = jcs.expander(jax.random.key(0), 200, 1000), np.random.default_rng(0)
    A, X = np.asarray(E.to_dense(), float), np.zeros((6, 1000))
    X[:, [7, 300, 900]] = 1
    X[4:, [7, 300, 900]] = 1e3, -1, 0.1
    Y, first, last = X @ A.T, np.flatnonzero(A[:, 7]), np.flatnonzero(A[:, 900])
    Y[0, first[0]] += 1000
    Y[1, first[:3]] += 1e30
    Y[2, last[:2]] -= 0.01
    Y[3:, [first[0], last[0], *rng.choice(200, 4)]] = 1e9 * rng.standard_normal((3, 6))
    Y[5] += 1e-4 * rng.standard_normal(200)
    x = np.asarray(jcs.check(jcs.ssmp(E, Y, 3)).x)
    np.testing.assert_allclose(x[:5], X[:5], rtol=1e-4)
    # With noise, it is least squares on the measurements that are sound.
    is_sound = np.abs(Y[5] - A @ X[5]) < 1
    np.testing.assert_allclose(x[5], fit(A[is_sound], Y[5, is_sound], [7, 300, 900]), rtol=1e-4)


@pytest.mark.slow
def test_the_derivative_of_ssmp_ignores_gross_errors(x64):
    A, (noise,) = unit_columns(20, 30, 1)
    y = A[:, [3, 11]] @ [2, -1] + noise / 100 + 50 * (np.arange(20) == 4)
    slopes = jax.jacfwd(lambda y: jcs.ssmp(A, y, 2).values)(y)
    assert_close(slopes, np.linalg.pinv(A[:, [3, 11]] * (np.arange(20) != 4)[:, None]))


def test_a_bad_signal_leaves_the_gradient_of_the_others_alone():
    A, Y = unit_columns(20, 30, 2)
    gradient = jax.jit(jax.grad(lambda A, Y: jcs.omp(A, Y, 3).values[0].sum()))
    clean = gradient(A, Y)
    Y[1] = np.nan
    assert_close(gradient(A, Y), clean)


@pytest.mark.parametrize("name", ["cpu", "tpu"], ids=["in turn", "side by side"])
def test_both_schedules_for_many_matrices_equal_scikit_learn(name):
    problems = [unit_columns(15, 17, 16, seed) for seed in range(3)]  # enough for a Gram matrix
    As, Ys = map(np.stack, zip(*problems, strict=True))
    with forced(standard(name)):
        found = jax.vmap(lambda A, Y: jcs.omp(A, Y, 3).x)(As, Ys)
    assert_close(found, [orthogonal_mp(A, Y.T, n_nonzero_coefs=3).T for A, Y in problems])


@pytest.mark.slow
@pytest.mark.device
def test_forward_mode_and_second_derivatives_equal_those_of_least_squares(x64):
    A, (y,) = unit_columns(20, 30, 1)
    columns = A[:, np.asarray(jcs.omp(A, y, 3).indices)]
    hessian = jax.jacfwd(jax.grad(lambda y: jcs.omp(A, y, 3).residual_norm ** 2 / 2))(y)
    assert_close(hessian, np.eye(20) - columns @ np.linalg.pinv(columns))
