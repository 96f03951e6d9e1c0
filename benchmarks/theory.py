"""What it costs to ask about a matrix that is never stored."""

import math

import jcs
from benchmarks.harness import Study, benchmark, measure, peak_memory


@benchmark
def coherence(quick: bool) -> Study:
    m, n = (512, 4096) if quick else (2048, 16384)
    A = jcs.delsarte_goethals(m, n)
    found = measure(lambda: jcs.theory.coherence(A), seconds=0, warm=False)
    mu, expected = float(found.answer), m**-0.5
    if not math.isclose(mu, expected, rel_tol=1e-5):
        raise AssertionError(f"The coherence is {mu}, but theory says {expected}.")
    row = {
        "Frame": f"{m}×{n}",
        "Coherence": f"{mu:.6f}",
        "1/√m": f"{expected:.6f}",
        "Seconds": round(found.first, 1),
        "Peak memory (MB)": round(peak_memory()),
        "Gram matrix (MB)": n * n * A.dtype.itemsize // 2**20,
    }
    method = (
        "The first call, compilation included. Peak memory is that of the whole process; "
        "the Gram matrix is never formed."
    )
    return Study("Coherence of a matrix-free Delsarte-Goethals frame", method, [row])
