"""Products with a sparse matrix, against SciPy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jcs
from benchmarks.harness import Race, benchmark


def _race(quick: bool, columns: int, target: float) -> Race:
    rng = np.random.default_rng(0)
    shape = (500, 1000) if quick else (20_000, 50_000)
    S = scipy.sparse.random_array(shape, density=1.5e-3, format="csr", dtype=np.float32, rng=rng)
    W = rng.standard_normal((shape[1], columns), np.float32)
    ours = jcs.SparseMatrix.from_scipy(S), jnp.asarray(W)

    def compare(ours: Any, theirs: np.ndarray) -> str:
        error = np.abs(ours - theirs).max() / np.abs(theirs).max()
        assert error < 1e-5, error
        return f"within {error:.0e}"

    job = f"Sparse {shape[0]}×{shape[1]} of {S.nnz:,} entries, times dense {shape[1]}×{columns}"
    return Race(job, "SciPy", lambda: ours[0] @ ours[1], lambda: S @ W, compare, target)


@benchmark
def matrix(quick: bool) -> Race:
    return _race(quick, 256, target=1)


@benchmark
def vector(quick: bool) -> Race:
    return _race(quick, 1, target=1)
