"""Phase-transition sweeps, against Python loops over scikit-learn and spgl1.

Every case has a Gaussian matrix of its own. Both sides get the same matrices and signals, drawn
beforehand, and the peer gets each matrix without its padding.
"""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jcs
from benchmarks.harness import Race, benchmark

N, MAX_M, MAX_K = 256, 128, 64


def _race(
    name: str, peer: str, trials: int, ours: Callable[..., Any], theirs: Callable[..., Any]
) -> Race:
    grid = [(m, round(m * share)) for m in (32, 64, 96, 128) for share in (0.1, 0.2, 0.3, 0.4, 0.5)]
    ms, ks = np.repeat(grid, trials, axis=0).T

    def draw(key: jax.Array, m: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        key_a, key_x = jax.random.split(key)
        return jcs.gaussian(key_a, m, N, max_m=MAX_M).to_dense(), jcs.data.sparse_signal(
            key_x, N, k
        )

    def recovered(A: jax.Array, x: jax.Array, k: jax.Array) -> jax.Array:
        return jcs.metrics.relative_error(x, ours(A, A @ x, k).x) < 1e-3

    def loop() -> np.ndarray:
        success = []
        for A, x, m, k in zip(np.asarray(As), np.asarray(xs), ms, ks, strict=True):
            found = theirs(A[:m], A[:m] @ x, k)
            success.append(np.linalg.norm(found - x) < 1e-3 * np.linalg.norm(x))
        return np.array(success)

    def compare(ours: Any, theirs: Any) -> str:
        same = np.mean(np.asarray(ours) == theirs)
        # An iterative peer may stop short of the tolerance, but should not do better than we do.
        assert np.mean(theirs & ~np.asarray(ours)) <= 0.01 and same >= 0.75
        return f"same verdict in {same:.1%}; recovered {np.mean(ours):.1%} and {theirs.mean():.1%}"

    As, xs = jcs.sweep(draw, batch_size=100)(jax.random.split(jax.random.key(0), len(ms)), ms, ks)
    swept = jcs.sweep(recovered, batch_size=100)
    job = f"Phase transition of {name}, {len(ms)} cases, n={N}, m≤{MAX_M}, k≤m/2"
    return Race(job, f"a loop over {peer}", lambda: swept(As, xs, ks), loop, compare, target=5)


@benchmark
def omp(quick: bool) -> Race:
    from sklearn.linear_model import orthogonal_mp

    def theirs(A: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
        norms = np.linalg.norm(A, axis=0)  # scikit-learn assumes unit columns
        return orthogonal_mp(A / norms, y, n_nonzero_coefs=k) / norms

    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    trials = 1 if quick else 50
    return _race("OMP", "scikit-learn", trials, lambda *a: jcs.omp(*a, max_k=MAX_K), theirs)


@benchmark
def basis_pursuit(quick: bool) -> Race:
    from spgl1 import spg_bp

    def theirs(A: np.ndarray, y: np.ndarray, _: int) -> np.ndarray:
        return spg_bp(A.astype(float), y.astype(float))[0]

    logging.getLogger("spgl1").setLevel(logging.ERROR)
    trials = 1 if quick else 10
    return _race("basis pursuit", "spgl1", trials, lambda A, y, _: jcs.basis_pursuit(A, y), theirs)
