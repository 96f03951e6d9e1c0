"""The first eager call in a fresh process, by each method, beside that of a batch of OMP."""

import functools
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jcs
from benchmarks.decoders import K, problem
from benchmarks.harness import Study, aim, benchmark

TARGET = 0.33
M, N, SIGNALS = 300, 1024, 64
GREEDY = "omp ols foba lasso_lars htp subspace_pursuit cosamp correlation_decode"
ARGUMENTS: dict[str, dict[str, Any]] = {
    **{name: {"k": K} for name in GREEDY.split()},
    "lasso": {"penalty": 0.05},
    "basis_pursuit": {"noise": 0.04},
    "group_lasso": {"penalty": 0.1, "groups": np.arange(N) // 4},
}
# On other kinds of operator, only the planner's own choice.
OTHERS = [
    ("omp", "Hadamard rows"),
    ("htp", "SRHT"),
    ("lasso", "SRHT"),
    ("basis_pursuit", "SRHT"),
    ("lasso", "sparse"),
]


def _call(decoder: str, kind: str) -> functools.partial:
    A, Y = problem(M, N, SIGNALS, K)
    if kind != "dense":
        rng = np.random.default_rng(0)
        X = rng.standard_normal((SIGNALS, N), np.float32) * (rng.random((SIGNALS, N)) < K / N / 2)
        if kind == "sparse":
            A = jcs.as_operator(scipy.sparse.csr_array(2 * A * (np.abs(A) > 2 / M**0.5)))
        else:
            A = (jcs.srht if kind == "SRHT" else jcs.hadamard_rows)(jax.random.key(0), M, N)
        Y = X @ A.T
    operands = jax.block_until_ready(jax.device_put((A, Y)))
    return functools.partial(getattr(jcs, decoder), *operands, **ARGUMENTS[decoder])


def _roads() -> Iterator[tuple[str, str, str]]:
    for decoder, kind in [*((name, "dense") for name in ARGUMENTS), *OTHERS]:
        plan = jcs.plan(_call(decoder, kind))
        for method in plan.methods if kind == "dense" else plan.stages[:1]:
            yield decoder, kind, method


def time_here(decoder: str, kind: str, method: str) -> None:
    """Prints the seconds of the first two calls, and the ℓ1 norm of the answer."""
    call, seconds = _call(decoder, kind), []
    for _ in range(2):
        start = time.perf_counter()
        found = jax.block_until_ready(call(method=method))
        seconds.append(time.perf_counter() - start)
    print(json.dumps([*seconds, float(np.abs(np.asarray(jcs.check(found).values)).sum())]))


def _time_apart(road: tuple[str, str, str], turns: int) -> list[float]:
    command = [sys.executable, "-c", f"from {__name__} import time_here; time_here{road}"]
    runs = (subprocess.check_output(command, cwd=Path(__file__).parents[1]) for _ in range(turns))
    return min(map(json.loads, runs))


@benchmark
def by_method(quick: bool) -> Study:
    roads = [("omp", "dense", "auto"), *([] if quick else _roads())]
    results = [_time_apart(road, 1 if quick else 2) for road in roads]
    rows, answers = [], {}
    for (decoder, kind, method), (first, second, answer) in zip(roads, results, strict=True):
        difference = abs(answer / answers.setdefault((decoder, kind), answer) - 1)
        assert difference < 0.01, (decoder, method, difference)
        rows.append(
            {
                "Decoder": f"`{decoder}`",
                "Operator": kind,
                "Method": method,
                "First call, s": first,
                "Second, ms": second * 1000,
                "Speed beside OMP": results[0][0] / first,
                "Target": aim(results[0][0] / first, TARGET),
                "Answers differ by": f"{difference:.0e}",
            }
        )
    method = (
        f"Each is forced by `method=`, on {SIGNALS} planted signals and {M}×{N}, with k={K}. "
        "A time is the better of two fresh processes, and is set beside that of the first row. "
        "Answers are compared by their ℓ1 norms with that of the decoder's first method."
    )
    return Study("The first call", method, rows)
