"""OMP and LARS at several sizes, against SPAMS and scikit-learn."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcs
from benchmarks.harness import Race, benchmark

CHECKED = 32  # signals compared with a slow reference


def _problem(m: int, n: int, signals: int, A: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Unit columns, and signals with no sparse explanation, so that nobody can stop early."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n), np.float32) if A is None else np.asarray(A.to_dense())
    return A / np.linalg.norm(A, axis=0), rng.standard_normal((signals, m), np.float32)


def spams_omp(A: np.ndarray, Y: np.ndarray, k: int, noise: float = 0) -> Callable[[], Any]:
    import spams

    # Left to their defaults, `eps` and `lambda1` make SPAMS return all zeros in some runs.
    options = {"L": k, "eps": noise**2, "lambda1": 0.0, "numThreads": -1}
    return functools.partial(spams.omp, Y.T, np.asfortranarray(A), **options)


def residual_ratio(A: np.ndarray, Y: np.ndarray, ours: jcs.Recovery, theirs: Any) -> float:
    return float(np.mean(ours.residual_norm) / np.linalg.norm(Y - theirs.T @ A.T, axis=1).mean())


def _omp_race(
    job: str, A: np.ndarray, Y: np.ndarray, k: int, target: float, op: Any = None
) -> Race:
    from sklearn.linear_model import orthogonal_mp

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        # SPAMS chooses atoms by the order-recursive rule, so its supports often differ.
        expected = orthogonal_mp(A.astype(float), Y[:CHECKED].T, n_nonzero_coefs=k).T
        some = jax.tree.map(lambda x: x[:CHECKED], jcs.check(ours))
        np.testing.assert_allclose(some.x, expected, atol=1e-3)
        ratio = residual_ratio(A, Y, ours, theirs)
        assert abs(ratio - 1) < 0.01, ratio
        return f"equals scikit-learn; residual {ratio:.4f} of SPAMS's"

    ours = functools.partial(jcs.omp, jnp.asarray(A) if op is None else op, jnp.asarray(Y), k)
    size = f"{len(Y)} signals, {A.shape[0]}×{A.shape[1]}, k={k}"
    return Race(f"{job}, {size}", "SPAMS", ours, spams_omp(A, Y, k), compare, target)


def _batch(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    return _problem(100, 256, 128) if quick else _problem(300, 1024, 8192)


@benchmark
def omp_20(quick: bool) -> Race:
    return _omp_race("OMP", *_batch(quick), 20, target=1.5)


@benchmark
def omp_wide(quick: bool) -> Race:
    return _omp_race("OMP", *_problem(*((128, 512, 32) if quick else (512, 16384, 1024))), 16, 2)


@benchmark
def omp_hadamard(quick: bool) -> Race:
    m, n, signals = (128, 512, 32) if quick else (512, 16384, 1024)
    A = jcs.hadamard_rows(jax.random.key(0), m, n)
    return _omp_race("OMP on Hadamard rows", *_problem(m, n, signals, A), 16, 4, op=A)


@benchmark
def omp_vmap(quick: bool) -> Race:
    A, Y = map(jnp.asarray, _batch(quick))
    mapped = jax.jit(jax.vmap(lambda A, y: jcs.omp(A, y, 10), (None, 0)))

    def compare(ours: jcs.Recovery, theirs: jcs.Recovery) -> str:
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
        return "equal"

    jcs.omp(A, Y, 10)  # this peer compiles too
    job = f"`jax.vmap` of OMP over {len(Y)} signals, k=10"
    return Race(
        job, "our batched call", lambda: mapped(A, Y), lambda: jcs.omp(A, Y, 10), compare, 0.7
    )


@benchmark
def omp_single(quick: bool) -> Race:
    A, Y = _problem(64, 256, 1)

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        ratio = residual_ratio(A, Y, ours, theirs)
        assert abs(ratio - 1) < 0.05
        return f"residual {ratio:.4f} of SPAMS's"

    ours = functools.partial(jax.jit(lambda A, y: jcs.omp(A, y, 8)), jnp.asarray(A), jnp.asarray(Y))
    return Race(
        "OMP under `jit`, one signal, 64×256, k=8", "SPAMS", ours, spams_omp(A, Y, 8), compare, 1
    )


@benchmark
def lars(quick: bool) -> Race:
    import spams
    from sklearn.linear_model import lars_path

    A, Y = _batch(quick)

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        x = np.asarray(jcs.check(ours).x)
        same = np.mean(np.abs(x - theirs.T.toarray()).max(axis=1) < 1e-3)
        for y, found in zip(Y[:CHECKED], x, strict=False):
            knots = lars_path(A.astype(float), y.astype(float), method="lasso", max_iter=20)[2]
            assert np.abs(knots.T - found).max(axis=1).min() < 1e-3
        assert same > 0.9
        return f"on scikit-learn's path; {same:.1%} equal SPAMS's"

    D = np.asfortranarray(A)
    return Race(
        f"LARS-lasso, {len(Y)} signals, {A.shape[0]}×{A.shape[1]}, 10 atoms",
        "SPAMS",
        functools.partial(jcs.lasso_lars, jnp.asarray(A), jnp.asarray(Y), 10),
        functools.partial(spams.lasso, Y.T, D=D, L=10, lambda1=0.0, mode=2, numThreads=-1),
        compare,
        target=1.2,
    )
