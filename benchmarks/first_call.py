"""The first eager call in a fresh process, beside that of an earlier release."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.decoders import K, problem
from benchmarks.harness import Study, benchmark
from benchmarks.svm import gaussian

RELEASE = "fdde5d4"
ROOT = Path(__file__).parents[1]
TARGET = 2

SCRIPT = """
import json, sys, time, jax, jax.numpy as jnp, numpy as np, jcs
A, Y, P, X, y = jax.block_until_ready([*map(jnp.asarray, np.load(sys.argv[1]).values())])
E = jcs.expander(jax.random.key(0), *A.shape)
Z = jax.block_until_ready(E @ jnp.eye(A.shape[1], 1)).T
start = time.perf_counter()
found = jax.block_until_ready({call})
seconds = time.perf_counter() - start
answer = found.weights if hasattr(found, "weights") else found.x
print(json.dumps([seconds, float(jnp.abs(answer).sum())]))
"""
GREEDY = "omp foba cosamp subspace_pursuit htp correlation_decode lasso_lars"
CALLS = {
    **{f"`{name}`": f"jcs.{name}(A, Y, {K})" for name in GREEDY.split()},
    "Non-negative `omp`": f"jcs.omp(A, P, {K}, nonnegative=True)",
    "`lasso`": "jcs.lasso(A, Y, 0.05)",
    "`basis_pursuit`": "jcs.basis_pursuit(A, Y, noise=0.04)",
    "`lasso_path`, one signal": f"jcs.lasso_path(A, Y[0], max_k={K})",
    "`ssmp`, one signal": f"jcs.ssmp(E, Z, {K})",
    "`fit_svm`": "jcs.fit_svm(X, y, C=1.0)",
    "The bare `jcs` command, from start to exit": None,
}


def _run(folder: Path, call: str | None, data: Path) -> tuple[float, float]:
    """The seconds taken with the package in this folder, and a number that sums up the answer."""
    arguments = ["-c", SCRIPT.format(call=call), data] if call else ["-m", "jcs", "--json"]
    env, start = os.environ | {"PYTHONPATH": str(folder)}, time.perf_counter()
    output = json.loads(subprocess.check_output([sys.executable, *arguments], cwd=folder, env=env))
    return output if call else (time.perf_counter() - start, output["compressed"]["precision"]["5"])


@benchmark
def against_the_release(quick: bool) -> Study:
    m, n, signals = (100, 256, 64) if quick else (300, 1024, 256)
    X, y = gaussian(quick, labels=1)
    with tempfile.TemporaryDirectory() as name:
        old, data = Path(name), Path(name, "data.npz")
        np.savez(data, *problem(m, n, signals, K), problem(m, n, signals, K, True)[1], X, y[:, 0])
        archive = subprocess.check_output(["git", "archive", RELEASE, "jcs"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)
        if not quick:
            subprocess.run([sys.executable, old / "jcs/_src/native/build.py"], check=True)

        def row(job: str, call: str | None) -> dict[str, Any]:
            turns = [[_run(x, call, data) for x in (ROOT, old)] for _ in range(1 if quick else 2)]
            (ours, answer), (theirs, expected) = np.min(turns, axis=0)
            assert abs(answer / expected - 1) < 2e-3, (job, answer, expected)
            return {
                "Call": job,
                "jcs, s": ours,
                "Release, s": theirs,
                "Speed-up": theirs / ours,
                "Target": f"{TARGET}" + " **missed**" * int(theirs < TARGET * ours),
                "Answers differ by": f"{abs(answer / expected - 1):.0e}",
            }

        rows = [row(*call) for call in list(CALLS.items())[: 1 if quick else None]]
    method = (
        f"Against release {RELEASE}, the better of two fresh processes each. The decoders get "
        f"{signals} planted signals, {m}×{n} and k={K}, and the SVM {len(X)}×{X.shape[1]}. The "
        "answers are compared by their ℓ1 norms, and the command's by its precision."
    )
    return Study("The first call", method, rows)
