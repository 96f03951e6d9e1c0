"""Exact nearest neighbours beside faiss, and how their cost grows."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jcs
from benchmarks.harness import Race, Study, benchmark, measure

K = 10


@benchmark
def flat(quick: bool) -> Race:
    import faiss

    points, queries = _data(*((4096, 256) if quick else (102400, 4096)))
    ours = jnp.asarray(points), jnp.asarray(queries)
    index = faiss.IndexFlatL2(points.shape[1])
    index.add(points)

    def compare(ours: Any, theirs: Any) -> str:
        np.testing.assert_allclose(np.asarray(ours.distances) ** 2, theirs[0], rtol=1e-5)
        same = np.mean(np.asarray(ours.indices) == theirs[1])
        assert same > 0.999, same
        return f"same distances; {same:.2%} of indices, the rest being ties to rounding"

    return Race(
        f"{K} nearest, {len(queries)} queries, {len(points)}×{points.shape[1]}",
        "faiss flat",
        lambda: jcs.nearest(*ours, K),
        lambda: index.search(queries, K),
        compare,
        target=1.3,
    )


@benchmark
def growth(quick: bool) -> Study:
    count, asked = (1024, 64) if quick else (25600, 1024)
    sizes = [(count, asked), (10 * count, asked), (count, 10 * asked)]
    runs = []
    for size in sizes:
        points, queries = map(jnp.asarray, _data(*size))
        runs.append(measure(lambda p=points, q=queries: jcs.nearest(p, q, K), seconds=0.5))
    rows = [
        {
            "points": size[0],
            "queries": size[1],
            "time, relative": round(run.best / runs[0].best, 1),
            "added memory (MB)": round(run.memory),
        }
        for size, run in zip(sizes, runs, strict=True)
    ]
    method = (
        f"The {K} nearest in 128 dimensions. The work is points × queries, and the memory should "
        "stay flat."
    )
    return Study("Nearest neighbours at ten times the size", method, rows)


def _data(points: int, queries: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((points + queries, 128), np.float32)
    return rows[:points], rows[points:]
