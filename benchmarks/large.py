"""One signal on a large problem: dense, sparse, or with thousands of non-zeros."""

import functools
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jcs
from benchmarks.harness import Race, Study, benchmark, measure, peak_memory, variants
from benchmarks.peers.thresholding import plain_htp
from benchmarks.speed_map import Problem, Size

SIZES = Size(917, 2071, 40, 1), Size(1597, 7457, 78, 1), Size(2000, 20000, 150, 1)
MOST_MB = 1000  # for the wide sparse lasso


def _dense(decoder: str, target: float, size: Size, quick: bool) -> Race:
    size = Size(32, 96, 4, 1) if quick else size
    problem = Problem.draw(np.random.default_rng(0), size, decoder)
    job = f"`{decoder}`, one signal, {size.m}×{size.n}, k={size.k}"
    theirs = problem.peers()["scikit-learn"]
    return Race(job, "scikit-learn", problem.ours(), theirs, problem.compare, target)


for _name, _target in [("lasso", 3), ("omp", 2)]:
    variants(functools.partial(_dense, _name, _target), {f"{_name}_{s.n}": s for s in SIZES})


def _sparse_lasso(X: Any, y: np.ndarray, share: float) -> tuple[Any, Any, Any]:
    """Our call, scikit-learn's, and the comparison of their answers."""
    X = scipy.sparse.csc_array(X, dtype=np.float32)
    penalty = share * float(np.abs(X.T @ y).max())

    def theirs() -> np.ndarray:
        from sklearn.linear_model import Lasso

        return Lasso(penalty / len(y), fit_intercept=False, copy_X=False).fit(X, y).coef_

    def objective(x: np.ndarray) -> float:
        return np.sum((y - X @ x.astype(float)) ** 2) / 2 + penalty * np.abs(x).sum(dtype=float)

    def compare(ours: jcs.Recovery, theirs: np.ndarray) -> str:
        x = np.asarray(jcs.check(ours).x)
        ratio = objective(x) / objective(theirs)
        assert ratio < 1.0002, ratio
        return f"objective {ratio:.4f} of scikit-learn's; {np.count_nonzero(x)} non-zeros"

    ours = functools.partial(jcs.lasso, jcs.SparseMatrix.from_scipy(X), jax.device_put(y), penalty)
    return ours, theirs, compare


def _text(share: float, quick: bool) -> Race:
    from sklearn.feature_extraction.text import TfidfTransformer

    name = f"citeulike8k-{'test' if quick else 'train'}.converted.txt.gz"
    data = jcs.data.read(Path(os.environ["JCS_DATA"], "citeulike", name))
    rows = slice(200 if quick else None)
    X, Y = TfidfTransformer(sublinear_tf=True).fit_transform(data.X[rows]), data.Y[rows]
    y = Y[:, [Y.sum(0).argmax()]].toarray().ravel().astype(np.float32)
    job = (
        f"`lasso` for citeulike's commonest tag, on sparse tf-idf of {X.shape[0]}×{X.shape[1]}, "
        f"at {share} of the largest penalty"
    )
    return Race(job, "scikit-learn", *_sparse_lasso(X, y, share), target=1)


variants(_text, {"text_tenth": 0.1, "text_hundredth": 0.01})


def _sampled(quick: bool) -> tuple[jcs.Operator, jax.Array, np.ndarray, int]:
    m, n, k = (64, 256, 4) if quick else (2**15, 2**18, 2000)
    A, x, rng = jcs.srht(jax.random.key(0), m, n), np.zeros(n, "f4"), np.random.default_rng(0)
    x[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
    return A, A @ x, x, k


def _error(found: Any, x: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - x) / np.linalg.norm(x))


def _thousands(case: tuple[str, float], quick: bool) -> Race:
    (name, target), (A, y, x, k) = case, _sampled(quick)

    def compare(ours: jcs.Recovery, theirs: jax.Array) -> str:
        errors = _error(jcs.check(ours).x, x), _error(theirs, x)
        assert errors[0] < 1e-4, errors
        return f"error {errors[0]:.0e}; the peer's {errors[1]:.0e}"

    job = f"`{name}`, one signal, SRHT of {A.shape[0]}×{A.shape[1]}, k={k}"
    ours, theirs = (functools.partial(fn, A, y, k) for fn in (getattr(jcs, name), plain_htp))
    return Race(job, "HTP in plain JAX, with no status", ours, theirs, compare, target)


_TARGETS = {"htp": 0.5, "subspace_pursuit": 0.25, "cosamp": 0.25}
variants(_thousands, {case[0]: case for case in _TARGETS.items()})


@benchmark
def basis_pursuit(quick: bool) -> Study:
    A, y, x, k = _sampled(quick)
    timed = measure(lambda: jcs.basis_pursuit(A, y), seconds=0.01 if quick else 2)
    status = jcs.Status(int(timed.answer.status))
    row = {
        "Method": jcs.plan(jcs.basis_pursuit, A, y).stages[0],
        "Status": status.name + " **missed**" * (status != jcs.Status.OK),
        "Error": f"{_error(timed.answer.x, x):.0e}",
        "First call, s": timed.first,
        "Later calls, s": timed.best,
        "Added MB": timed.memory,
    }
    method = (
        f"One signal of {k} non-zeros, and an SRHT of {A.shape[0]}×{A.shape[1]}. It must end OK."
    )
    return Study("Basis pursuit with thousands of non-zeros", method, [row])


@benchmark
def sparse_memory(quick: bool) -> Study:
    (m, n, depth, k), rng = (
        (30, 300, 3, 3) if quick else (1000, 10**6, 5, 20),
        np.random.default_rng(0),
    )
    values, rows = rng.standard_normal(depth * n, np.float32), rng.integers(m, size=depth * n)
    starts = np.arange(n + 1, dtype=np.int32) * depth
    X = scipy.sparse.csc_array((values, rows.astype(np.int32), starts), (m, n))
    X.sum_duplicates()
    y = X[:, rng.choice(n, k, replace=False)] @ rng.standard_normal(k, np.float32)
    ours, theirs, compare = _sparse_lasso(X, y, 0.1)
    start = time.perf_counter()
    found = jax.block_until_ready(ours())
    seconds, peak = time.perf_counter() - start, peak_memory()
    row = {
        "Peak memory (MB)": peak,
        "Target": f"{MOST_MB}" + " **missed**" * (peak > MOST_MB and not quick),
        "A written out (MB)": 4 * m * n / 2**20,
        "First call, s": seconds,
        "Answer": compare(found, theirs()),
    }
    method = (
        f"One signal, on a sparse {m}×{n} matrix of {depth} entries a column, at a tenth of the "
        "largest penalty. The peak is that of the whole process, with its imports and its data."
    )
    return Study("The memory of a wide sparse lasso", method, [row])
