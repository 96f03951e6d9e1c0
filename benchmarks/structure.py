"""Joint, block and group sparsity, and an unknown k, against SPAMS and scikit-learn."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import jcs
from benchmarks.harness import Race, benchmark, measure
from benchmarks.recovery import spams_omp

K, SIZE = 10, 4  # non-zeros or groups in use, and the columns of a group


def _planted(quick: bool, signals: int, channels: int = 1, size: int = 1) -> tuple[Any, Any, Any]:
    """Unit columns, K runs of `size` non-zeros that the channels share, and 5% of noise."""
    rng, (m, n) = np.random.default_rng(0), (128, 256) if quick else (300, 1024)
    signals = 8 if quick else signals
    A = rng.standard_normal((m, n), np.float32)
    A /= np.linalg.norm(A, axis=0)
    support = rng.permuted(np.tile(np.arange(n // size) < K, (signals, 1)), axis=1).repeat(size, 1)
    X = support[:, None] * rng.standard_normal((signals, channels, n), np.float32)
    Y = X @ A.T + 0.05 * (K * size / m) ** 0.5 * rng.standard_normal(
        (signals, channels, m), np.float32
    )
    return (A, X, Y) if channels > 1 else (A, X[:, 0], Y[:, 0])


def _error(X: np.ndarray, found: Any) -> float:
    return float(np.linalg.norm(np.asarray(found) - X) / np.linalg.norm(X))


@benchmark
def joint_omp(quick: bool) -> Race:
    import spams

    A, X, Y = _planted(quick, 1024, channels=8)
    rows = Y.reshape(-1, len(A))
    starts = np.arange(0, len(rows), 8, dtype=np.int32)

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        same = np.abs(jcs.check(ours).x - theirs.T.toarray().reshape(X.shape)).max((1, 2)) < 1e-3
        assert same.mean() > 0.99, same.mean()
        return f"{same.mean():.1%} equal"

    return Race(
        f"Joint OMP, {len(Y)} signals of 8 channels, {A.shape[0]}×{A.shape[1]}, k={K}",
        "SPAMS",
        functools.partial(jcs.joint_omp, jnp.asarray(A), jnp.asarray(Y), K),
        functools.partial(spams.somp, rows.T, np.asfortranarray(A), starts, K, 0.0, numThreads=-1),
        compare,
        target=1,
    )


@benchmark
def block_omp(quick: bool) -> Race:
    A, X, Y = _planted(quick, 2048, size=SIZE)
    groups = np.arange(A.shape[1]) // SIZE

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        errors = _error(X, jcs.check(ours).x), _error(X, theirs.T.toarray())
        assert errors[0] <= errors[1]
        return "error {:.3f}, against {:.3f} with no groups".format(*errors)

    return Race(
        f"Block OMP, {len(Y)} signals, {A.shape[0]}×{A.shape[1]}, {K} groups of {SIZE}",
        f"SPAMS's OMP, k={K * SIZE}",
        functools.partial(jcs.block_omp, jnp.asarray(A), jnp.asarray(Y), K, groups=groups),
        spams_omp(A, Y, K * SIZE),
        compare,
    )


@benchmark
def group_lasso(quick: bool) -> Race:
    import spams

    (A, X, Y), penalty = _planted(quick, 256, size=SIZE), 0.1
    D, start = np.asfortranarray(A), np.zeros(X.T.shape, np.float32, order="F")
    options = {"loss": "square", "regul": "group-lasso-l2", "size_group": SIZE, "lambda1": penalty}
    options |= {"tol": 3e-5, "max_it": 2000, "it0": 10, "numThreads": -1}

    def objective(x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, float)
        sizes = np.linalg.norm(x.reshape(len(x), -1, SIZE), axis=2)
        return ((Y - x @ A.T) ** 2).sum(1) / 2 + penalty * sizes.sum(1)

    def theirs(gram: bool) -> np.ndarray:
        return spams.fistaFlat(Y.T, D, start, compute_gram=gram, **options).T

    def compare(ours: jcs.Recovery, theirs: np.ndarray) -> str:
        ratios = objective(jcs.check(ours).x) / objective(theirs)
        assert np.abs(ratios - 1).max() < 1e-4, ratios
        return f"objectives within {np.abs(ratios - 1).max():.0e}"

    groups = np.arange(A.shape[1]) // SIZE
    gram = min((False, True), key=lambda gram: measure(lambda: theirs(gram), seconds=0).best)
    return Race(
        f"Group lasso, {len(Y)} signals, {A.shape[0]}×{A.shape[1]}, groups of {SIZE}",
        "SPAMS",
        functools.partial(jcs.group_lasso, jnp.asarray(A), jnp.asarray(Y), penalty, groups=groups),
        functools.partial(theirs, gram),
        compare,
        target=1,
    )


@benchmark
def choose_sparsity(quick: bool) -> Race:
    from sklearn.linear_model import OrthogonalMatchingPursuitCV

    A, X, Y = _planted(quick, 64)
    Y += np.geomspace(0.003, 0.3, len(Y), dtype=np.float32)[:, None] * np.random.default_rng(
        1
    ).standard_normal(Y.shape, np.float32)
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended")
    search = OrthogonalMatchingPursuitCV(max_iter=4 * K, fit_intercept=False)

    def compare(ours: jcs.Recovery, theirs: np.ndarray) -> str:
        errors = [np.mean(jcs.metrics.relative_error(X, x)) for x in (jcs.check(ours), theirs)]
        assert errors[0] < (1.2 if quick else 1.02) * errors[1], errors
        return "mean error {:.3f} against {:.3f}".format(*errors)

    return Race(
        f"`choose_sparsity`, {len(Y)} signals of rising noise, {A.shape[0]}×{A.shape[1]}",
        "scikit-learn's OMP-CV",
        functools.partial(jcs.choose_sparsity, jnp.asarray(A), jnp.asarray(Y), max_k=4 * K),
        lambda: np.array([search.fit(A, y).coef_ for y in Y]),
        compare,
    )
