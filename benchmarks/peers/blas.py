"""Choosing the BLAS kernel for SPAMS, whose own OpenBLAS is too old to recognise new CPUs."""

import functools
import os
import subprocess
import sys

PROBE = """
import timeit, numpy as np, spams
rng = np.random.default_rng(0)
D, Y = (rng.standard_normal((n, 300), np.float32).T / 17 for n in (1024, 2048))
run = lambda: spams.omp(Y, D, L=10, eps=0.0, lambda1=0.0, numThreads=-1)
print(min(timeit.repeat(run, number=1, repeat=8)))
"""


@functools.cache
def best_for_spams() -> dict[str, str]:
    """The setting under which SPAMS is quickest. A kernel that this CPU lacks fails its trial."""

    def seconds(setting: dict[str, str]) -> float:
        env = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS")} | setting
        trial = subprocess.run([sys.executable, "-c", PROBE], env=env, capture_output=True)
        return float("inf") if trial.returncode else float(trial.stdout)

    return min(
        [{}, *({"OPENBLAS_CORETYPE": name} for name in ("Haswell", "SkylakeX"))], key=seconds
    )
