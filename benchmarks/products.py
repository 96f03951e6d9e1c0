"""A dense operator times a few vectors, called eagerly, against NumPy."""

from typing import Any

import jax
import numpy as np

import jcs
from benchmarks.harness import Race, Study, benchmark, run

SHAPES = (1000, 1000), (917, 2071), (40_000, 100), (100, 40_000), (1597, 7457), (2000, 20_000)
TARGET = 0.9


def _compare(ours: Any, theirs: np.ndarray) -> str:
    error = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
    assert error < 1e-5, error
    return f"within {error:.0e}"


def _row(m: int, n: int, vectors: int, quick: bool) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    M, x, r = (rng.standard_normal(s, np.float32) for s in [(m, n), (n, vectors), (m, vectors)])
    x, r = x.squeeze(), r.squeeze()
    A, ours = jcs.as_operator(M), jax.device_put((x, r))
    row: dict[str, Any] = {"Matrix": f"{m}×{n}", "Vectors": vectors}
    for race in [
        Race("`A @ x`", "NumPy", lambda: A @ ours[0], lambda: M @ x, _compare),
        Race("`A.T @ r`", "NumPy", lambda: A.T @ ours[1], lambda: M.T @ r, _compare),
    ]:
        result = run(race, quick, 0.01 if quick else 0.1)
        speed_up = result["speed_up"]
        row[f"{race.job}, ms"] = result["seconds"] * 1000
        row[f"{race.job}, speed-up"] = f"{speed_up:.2f}" + " **missed**" * (speed_up < TARGET)
    return row


@benchmark
def thin(quick: bool) -> Study:
    cases = [(*shape, vectors) for shape in SHAPES for vectors in (1, 4, 16)]
    rows = [_row(*case, quick) for case in ([(128, 256, 1)] if quick else cases)]
    method = (
        "A is `jcs.as_operator` of a matrix. Each product is called outside `jit` and waited for, "
        f"so its time includes Python and JAX's dispatch. The target is {TARGET} of NumPy's speed."
    )
    return Study("Products with a few vectors", method, rows)
