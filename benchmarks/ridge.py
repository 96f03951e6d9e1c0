"""Least squares with a sketch, against SciPy and NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import jcs
from benchmarks.harness import Race, Study, benchmark, measure, peak_memory

KEY = jax.random.key(0)


def regression(rows: int, features: int, targets: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, features), np.float32)
    W = rng.standard_normal((features, targets), np.float32) / features**0.5
    return X, X @ W + rng.standard_normal((rows, targets), np.float32)


def sizes(quick: bool) -> tuple[int, int, int, int]:
    """Rows, features, targets, and rows of the sketch."""
    return (8192, 64, 16, 512) if quick else (131072, 512, 128, 4096)


def _normal_equations(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.linalg.solve(X.T @ X, X.T @ Y)


def _sketch_race(
    quick: bool, name: str, draw: Callable[..., Any], peer: str, theirs: Any, target: float
) -> Race:
    rows, features, targets, m = sizes(quick)
    X, Y = regression(rows, features, targets)
    on_device = jax.device_put((X, Y))

    def compare(*answers: Any) -> str:
        weights = *answers, _normal_equations(X, Y)
        ours, peers, least = (np.square(X @ np.asarray(W) - Y).sum(dtype=float) for W in weights)
        expected = 1 + features / (m - features - 1)  # for a Gaussian sketch
        assert max(ours, peers) / least < 1.03 * expected, (ours / least, peers / least)
        return f"loss {ours / least:.3f} times the least; the peer's {peers / least:.3f}"

    return Race(
        job=f"Least squares {rows}×{features}, {targets} targets, {name} to {m} rows",
        peer=peer,
        ours=lambda: jcs.fit_ridge(*on_device, l2=0, sketch=draw(KEY, m, rows)).weights,
        theirs=lambda: theirs(X, Y, m),
        compare=compare,
        target=target,
    )


def count_sketch_of(key: Any, m: int, n: int) -> jcs.Operator:
    return jcs.sparse_sign(key, m, n, degree=1)


@benchmark
def count_sketch(quick: bool) -> Race:
    def theirs(X: np.ndarray, Y: np.ndarray, m: int) -> np.ndarray:
        SX, SY = (scipy.linalg.clarkson_woodruff_transform(M, m, rng=0) for M in (X, Y))
        return scipy.linalg.lstsq(SX, SY, check_finite=False)[0]

    return _sketch_race(quick, "CountSketch", count_sketch_of, "SciPy sketch + lstsq", theirs, 3)


@benchmark
def srht(quick: bool) -> Race:
    peer = "NumPy normal equations"
    return _sketch_race(quick, "SRHT", jcs.srht, peer, lambda X, Y, _: _normal_equations(X, Y), 5)


@benchmark
def preconditioned(quick: bool) -> Race:
    rows, features, targets, m = sizes(quick)
    X, Y = regression(rows, features, targets)
    on_device = jax.device_put((X, Y))

    def ours() -> Any:
        sketch = count_sketch_of(KEY, m, rows)
        return jcs.check(jcs.fit_ridge(*on_device, l2=0, sketch=sketch, precondition=True)).weights

    def compare(*answers: Any) -> str:
        exact = _normal_equations(X.astype(float), Y.astype(float))
        ours, peers = (
            np.linalg.norm(np.asarray(W) - exact) / np.linalg.norm(exact) for W in answers
        )
        assert ours <= 2 * peers, (ours, peers)
        return f"error in the weights {ours:.1e}; the peer's {peers:.1e}"

    return Race(
        job=f"Least squares {rows}×{features}, {targets} targets, preconditioned by {m} rows",
        peer="scipy.linalg.lstsq",
        ours=ours,
        theirs=lambda: scipy.linalg.lstsq(X, Y, check_finite=False)[0],
        compare=compare,
        target=2,
    )


@benchmark
def growth(quick: bool) -> Study:
    small, features, m = (1000, 32, 256) if quick else (50_000, 256, 2048)
    X, Y = regression(10 * small, features, 16)
    problems = [jax.device_put((X[:rows], Y[:rows])) for rows in (small, 10 * small)]

    def cost(draw: Callable[..., Any], X: Any, Y: Any) -> Any:
        def fit() -> Any:
            return jcs.check(jcs.fit_ridge(X, Y, l2=0, sketch=draw(KEY, m, len(X))))

        return measure(fit, seconds=0.05 if quick else 0.4)

    rows = []
    for name, draw in (("CountSketch", count_sketch_of), ("SRHT", jcs.srht))[: 1 if quick else 2]:
        few, many = (cost(draw, *problem) for problem in problems)
        rows.append(
            {
                "Sketch": name,
                "ms": round(1e3 * few.best, 1),
                "ms, 10× rows": round(1e3 * many.best, 1),
                "Time grows": round(many.best / few.best, 1),
                "Added MB": round(few.memory),
                "Added MB, 10× rows": round(many.memory),
            }
        )
    method = (
        f"Drawing a sketch of {m} rows and solving, for {small:,} and {10 * small:,} rows of "
        f"{features} features. The algorithm's own cost grows at most tenfold."
    )
    return Study("Sketched least squares on ten times the rows", method, rows)


@benchmark
def streaming(quick: bool) -> Study:
    size, features, labels, m = (256, 16, 64, 16) if quick else (4096, 128, 2**14, 128)
    code, rng = jcs.hadamard_rows(KEY, m, labels), np.random.default_rng(0)

    def block() -> tuple[np.ndarray, jcs.SparseMatrix]:
        entries = np.ones(size, np.float32), (np.arange(size), rng.integers(labels, size=size))
        Y = scipy.sparse.csr_array(entries, shape=(size, labels))
        return rng.standard_normal((size, features), np.float32), jcs.SparseMatrix.from_scipy(Y)

    def fit(blocks: int) -> Any:
        summary = jcs.summarize(*block(), code=code)
        for _ in range(blocks - 1):
            summary = summary.add(*block())
        return jcs.check(summary.fit(l2=1.0, intercept=True))

    fit(3)
    rows = []
    for blocks in (10, 100):
        cost = measure(lambda blocks=blocks: fit(blocks), seconds=0, warm=False)
        rows.append(
            {
                "Rows": blocks * size,
                "Data MB": round(blocks * size * features * 4 / 2**20),
                "Seconds": round(cost.best, 2),
                "Peak MB of the process": round(peak_memory()),
            }
        )
    method = (
        f"Compressed labels ({labels:,} labels, {m} regressors, {features} features) from "
        f"generated blocks of {size} rows, through `summarize`, after compilation."
    )
    return Study("Streaming ten times the rows", method, rows)
