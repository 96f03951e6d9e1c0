"""Joint, block, group and weighted sparsity, raw correlations, and an unknown k."""

import warnings

import jax
import numpy as np
import pytest
import skimage
from sklearn.linear_model import Lasso, MultiTaskLasso, OrthogonalMatchingPursuitCV

import jcs
from tests.support import assert_close, assert_gradient_matches

M, N = 30, 48
RNG = np.random.default_rng(0)
GAUSSIAN = RNG.standard_normal((M, N)) / M**0.5
MATRICES = {
    "gaussian": GAUSSIAN,
    "scaled": GAUSSIAN * np.logspace(-2, 2, N),
    "blur": np.exp(-(((np.arange(M)[:, None] - np.arange(N) * M / N) / 1.5) ** 2) / 2),
}
GROUPS = RNG.permutation(np.arange(N) % 7 * 3 + np.arange(N) // 20)  # unequal, and scattered
every_matrix = pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)


def pursuit(A, Y, k, groups=None, normalize=True):
    """Matching pursuit over groups and channels, as in the textbook."""
    groups = np.arange(A.shape[1]) if groups is None else groups
    atoms = A / np.linalg.norm(A, axis=0) if normalize else A
    X, taken = np.zeros((len(Y), A.shape[1]), Y.dtype), []
    for _ in range(k):
        energies = (np.abs((Y - X @ A.T) @ atoms.conj()) ** 2).sum(0)
        support = np.isin(groups, taken := [*taken, np.bincount(groups, energies).argmax()])
        X[:, support] = np.linalg.lstsq(A[:, support], Y.T)[0].T
    return X


@pytest.mark.parametrize("signals", [2, 40], ids=["atoms", "gram"])
def test_joint_and_block_omp_are_the_textbook_methods(signals):
    Y = np.random.default_rng(1).standard_normal((signals, 3, M))
    for A in MATRICES.values():
        found = jcs.check(jcs.joint_omp(A, Y, 4))
        assert_close(found.x, [pursuit(A, y, 4) for y in Y], 1e-3)
        assert_close(found.residual_norm, np.linalg.norm(Y - np.asarray(found.x) @ A.T, axis=-1))
        found = jcs.check(jcs.block_omp(A, Y[:, 0], 2, groups=GROUPS))
        assert_close(found.x, [pursuit(A, y[:1], 2, GROUPS)[0] for y in Y], 1e-3)


@pytest.mark.slow
def test_channels_may_be_complex_silent_or_faint_and_have_derivatives(x64):
    A = GAUSSIAN * np.exp(1j * MATRICES["scaled"])
    Y = A[:, :9].T.reshape(3, 3, M).sum(1) * np.array([[1], [0], [1e-12]])
    found = jcs.check(jcs.joint_omp(A, Y, 5, normalize=False))
    assert_close(found.x[2], pursuit(A, Y, 5, normalize=False)[2], 1e-9)
    assert not np.asarray(found.x[1]).any()
    assert_gradient_matches(
        lambda Y: (jcs.joint_omp(GAUSSIAN, Y, 3).x ** 3).sum(), RNG.standard_normal((2, M))
    )


OTHERS = jcs.foba, jcs.cosamp, jcs.subspace_pursuit, jcs.htp


@pytest.mark.parametrize(
    "decoder", [jcs.omp, *(pytest.param(f, marks=pytest.mark.slow) for f in OTHERS)]
)
@pytest.mark.one_in(2)
def test_raw_correlations_spare_columns_that_are_barely_measured(decoder):
    x = skimage.transform.downscale_local_mean(skimage.data.camera(), 16).ravel() / 255
    lowest = np.arange(1024).reshape(32, 32)[:16, :16].ravel()
    measure, basis = jcs.hadamard((32, 32), order="sequency")[lowest], jcs.dct((32, 32))
    found = decoder(measure @ basis, measure @ x, 80, normalize=False)
    print(decoder.__name__, jcs.metrics.psnr(x, basis @ found.x), found.status)
    assert jcs.metrics.psnr(x, basis @ found.x) > 22.5


def test_psnr_is_that_of_scikit_image():
    x, y = RNG.integers(0, 256, (2, 50), np.uint8)
    assert_close(jcs.metrics.psnr(x, y, peak=255), skimage.metrics.peak_signal_noise_ratio(x, y))


def test_raw_correlations_are_those_of_the_textbook():
    A, Y = MATRICES["scaled"], np.random.default_rng(1).standard_normal((40, M))
    expected = [pursuit(A, y[None], 5, normalize=False)[0] for y in Y]
    assert_close(jcs.omp(A, Y, 5, normalize=False).x, expected, 1e-3)
    found = jcs.correlation_decode(A, Y[0], 5, normalize=False)
    assert set(found.indices.tolist()) == set(np.argsort(-np.abs(Y[0] @ A))[:5])


def objective(A, y, x, penalty, weights=1, groups=None):
    x = np.asarray(x).astype(np.result_type(A, y))
    sizes = np.abs(x) if groups is None else np.bincount(groups, np.abs(x) ** 2) ** 0.5
    return np.linalg.norm(y - A @ x) ** 2 / 2 + penalty * (weights * sizes).sum()


def descent(A, y, penalty, weights, groups, nonnegative=False, sweeps=3000):
    """The minimum by accelerated proximal steps in float64, on groups of one size."""
    sizes = np.bincount(groups, (np.abs(A) ** 2).sum(0))[groups] ** 0.5
    B, x = A / sizes, np.zeros(A.shape[1], A.dtype)
    step, ahead, age = np.linalg.norm(B, 2) ** -2, x, 0
    for _ in range(sweeps):
        z = ahead + step * B.conj().T @ (y - B @ ahead)
        z = np.maximum(z, 0) if nonnegative else z
        lengths = np.bincount(groups, np.abs(z) ** 2)[groups] ** 0.5 + 1e-300
        z = z * np.maximum(lengths - step * penalty * weights[groups] / sizes, 0) / lengths
        age = 0 if np.vdot(ahead - z, z - x).real > 0 else age + 1
        x, ahead = z, z + age / (age + 3) * (z - x)
    return objective(A, y, x / sizes, penalty, weights, groups)


@every_matrix
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.slow
@pytest.mark.device
def test_the_weighted_lasso_is_optimal(A, nonnegative):
    rng = np.random.default_rng(2)
    weights, Y = (
        rng.choice([0, 0.01, 1, 1, 3, 100], N, p=[0.1] + [0.18] * 5),
        rng.standard_normal((6, M)),
    )
    penalties = np.geomspace(0.03, 1e3, 6)
    found = jcs.check(jcs.lasso(A, Y, penalties, weights=weights, nonnegative=nonnegative))
    assert not nonnegative or found.values.min() >= 0
    for y, x, penalty in zip(Y, np.asarray(found.x), penalties, strict=True):
        least = descent(A, y, penalty, weights, np.arange(N), nonnegative, 1000)
        assert objective(A, y, x, penalty, weights) < least * (1 + 1e-4)


@every_matrix
@pytest.mark.slow
def test_the_iterative_lassos_are_optimal(A, monkeypatch):
    rng, (_, labels) = np.random.default_rng(3), np.unique(GROUPS, return_inverse=True)
    y, free = rng.standard_normal(M), np.arange(N) % 16 > 0
    weights = np.arange(labels.max() + 1) % 9 / 4
    found = jcs.check(jcs.group_lasso(A, y, 0.5, groups=GROUPS, weights=weights))
    least = descent(A, y, 0.5, weights, labels)
    assert objective(A, y, found.x, 0.5, weights, labels) < least * (1 + 1e-4)
    B, z = A * np.exp(1j * np.arange(N)), y + 1j * y[::-1]
    found = jcs.check(jcs.lasso(B, z, 0.5, weights=free))
    assert objective(B, z, found.x, 0.5, free) < descent(B, z, 0.5, free, np.arange(N)) * (1 + 1e-4)
    exact = jcs.check(jcs.lasso(A, y, 0.5, weights=free, nonnegative=True))
    found = jcs.check(jcs.lasso(A, y, 0.5, weights=free, nonnegative=True, method="primal_dual"))
    assert found.steps >= 25 and found.values.min() >= 0
    assert_close(*(objective(A, y, answer.x, 0.5, free) for answer in (found, exact)), 1e-4)


@pytest.mark.slow
def test_unpenalised_columns_may_be_coherent_or_dependent():
    y, (_, labels) = (
        np.random.default_rng(3).standard_normal(M),
        np.unique(GROUPS, return_inverse=True),
    )
    weights = np.arange(labels.max() + 1) > 2
    is_free, times = ~weights[labels], np.linspace(0, 1, M)[:, None]
    powers, dummies = (
        times ** np.minimum(np.arange(is_free.sum()), 3),
        np.arange(M)[:, None] % 3 == np.arange(is_free.sum()),
    )
    for free in powers, dummies + (np.arange(is_free.sum()) > 2):
        A = GAUSSIAN.copy()
        A[:, is_free] = free
        found = jcs.check(jcs.group_lasso(A, y, 0.5, groups=GROUPS, weights=weights))
        across = np.eye(M) - free @ np.linalg.pinv(free)
        least = descent(across @ A[:, ~is_free], across @ y, 0.5, weights[3:], labels[~is_free] - 3)
        assert found.steps < 1000 and objective(A, y, found.x, 0.5, weights, labels) < least * (
            1 + 1e-4
        )


@pytest.mark.slow
@pytest.mark.device
def test_they_agree_with_scikit_learn():
    Y, options = (
        np.random.default_rng(4).standard_normal((M, 3)),
        {"fit_intercept": False, "tol": 1e-9},
    )
    theirs = MultiTaskLasso(1.5 / M, **options).fit(GAUSSIAN, Y).coef_
    ours = jcs.group_lasso(
        np.kron(np.eye(3), GAUSSIAN), Y.T.ravel(), 1.5, groups=np.tile(range(N), 3)
    )
    assert_close(jcs.check(ours).x, theirs.ravel(), 2e-3)
    theirs = Lasso(0.3 / M, positive=True, **options).fit(GAUSSIAN, Y[:, 0]).coef_
    assert_close(jcs.lasso(GAUSSIAN, Y[:, 0], 0.3, nonnegative=True).x, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["path", "complex", "groups"])
@pytest.mark.one_in(3)
def test_weights_are_swept_and_differentiated(kind, x64):
    y, count = np.random.default_rng(5).standard_normal(M), N // 4 if kind == "groups" else N

    def solve(weights):
        if kind == "groups":
            return jcs.group_lasso(
                GAUSSIAN, y, 1.0, groups=np.arange(N) // 4, weights=weights, rtol=1e-13
            )
        return jcs.lasso(
            GAUSSIAN, y + 1j * y[::-1] if kind == "complex" else y, 0.6, weights=weights, rtol=1e-13
        )

    weights = np.linspace(0.5, 1.5, count)
    assert_gradient_matches(lambda w: (abs(solve(w).x) ** 3).sum(), weights, 1e-4, 1e-5)
    found = jax.vmap(solve)(np.stack([weights, -weights, weights * np.nan]))
    assert found.status.tolist() == [0] + [jcs.Status.INVALID_ARGUMENT] * 2


def noisy(k, noise, m=80, n=200, signals=24):
    rng = np.random.default_rng(k)
    A = rng.standard_normal((m, n)) / m**0.5
    X = rng.permuted(np.pad(rng.standard_normal((signals, k)), [(0, 0), (0, n - k)]), axis=1)
    return A, X, X @ A.T + noise * rng.standard_normal((signals, m))


@pytest.mark.slow
def test_the_chosen_sparsity_is_as_accurate_as_cross_validation():
    ours, theirs = [], []
    for A, X, Y in (noisy(4, 0.02), noisy(8, 0.1), noisy(14, 0.03)):
        ours += [np.linalg.norm(jcs.choose_sparsity(A, Y, max_k=30).x - X, axis=1).mean()]
        with warnings.catch_warnings(action="ignore"):
            search = OrthogonalMatchingPursuitCV(max_iter=30, fit_intercept=False)
            theirs += [
                np.mean(
                    [np.linalg.norm(search.fit(A, y).coef_ - x) for x, y in zip(X, Y, strict=True)]
                )
            ]
    assert np.mean(np.divide(ours, theirs)) <= 1


def test_the_chosen_sparsity_is_exact_without_noise_and_says_when_room_ran_out():
    A, X, Y = noisy(4, 0, signals=4)
    Y[1], Y[2], Y[3] = RNG.standard_normal(80), 0, A[:, :7] @ 3.0 ** np.arange(7)
    found = jcs.choose_sparsity(A, Y, max_k=5)
    assert found.steps.tolist() == [4, 0, 0, 5] and found.status.tolist() == [0, 0, 0, 1]
    assert_close(found[0].x, X[0])


def test_complex_noise_is_mistaken_for_a_column_no_more_often_than_real_noise():
    rng, x = np.random.default_rng(0), np.isin(np.arange(256), [3, 50, 200]) + 0.0
    real, imaginary = 0.01 * rng.standard_normal((2, 200, 64))
    fourier = np.asarray(jcs.fourier_rows(jax.random.key(0), 64, 256).to_dense())
    gaussian = rng.standard_normal((2, 64, 256)) / 8
    for A, noise in [
        (fourier, real + 1j * imaginary),
        (gaussian[0] + 1j * gaussian[1], real + 1j * imaginary),
        (gaussian[0] + 0j, real),  # only the dtype is complex
    ]:
        steps = np.asarray(jcs.choose_sparsity(A, A @ x + noise, max_k=20).steps)
        assert (steps == 3).sum() >= 155 and steps.min() == 3


@pytest.mark.slow
def test_room_for_as_many_columns_as_rows_is_not_spent_on_noise():
    A, _, Y = noisy(10, 0.02, m=100, n=2000)
    assert jcs.check(jcs.choose_sparsity(A, Y, max_k=100)).steps.max() <= 20


def test_padding_is_not_taken_for_measurements():
    A = jcs.gaussian(jax.random.key(0), 20, 50, max_m=200)
    y = A @ np.eye(50)[3] + np.pad(RNG.standard_normal(20) / 50, (0, 180))
    assert jcs.check(jcs.choose_sparsity(A, y, max_k=10)).steps == 1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"groups": GROUPS[1:]}, "group of each of the 48 columns"),
        ({"groups": [[0, 1], [2]]}, "group of each"),
        ({"groups": GROUPS / 2}, "groups must be integers"),
        ({"groups": GROUPS - 1}, "groups holds -1"),
        ({"groups": GROUPS, "weights": np.ones(N)}, "one number for each group"),
        ({"groups": GROUPS, "weights": -1}, "weights must be finite"),
    ],
)
def test_bad_groups_are_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jcs.group_lasso(GAUSSIAN, np.ones(M), 1, **options)


def test_other_bad_arguments_are_refused_by_name():
    with pytest.raises(TypeError, match="groups is traced"):
        jax.jit(lambda groups: jcs.block_omp(GAUSSIAN, np.ones(M), 1, groups=groups))(GROUPS)
    with pytest.raises(ValueError, match="channels"):
        jcs.joint_omp(GAUSSIAN, np.ones(M), 1)
    with pytest.raises(TypeError, match="real data only"):
        jcs.lasso(GAUSSIAN, 1j * np.ones(M), 1, nonnegative=True)
