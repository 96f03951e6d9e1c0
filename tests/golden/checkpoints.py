"""The sweep whose checkpoints lie in `sweeps/`, in folders named for the commits that wrote them.

To add one, run this file under a release, with the new folder as its argument.
"""

import sys

import jax
import numpy as np

import jcs

KEYS, SCALES = jax.random.split(jax.random.key(0), 9), np.arange(1, 10, dtype=np.float32)
CASES = 7  # of those, in chunks of three


def trial(key, scale):
    """Its error and its spare atom are nothing but rounding."""
    A, x = jcs.gaussian(key, 12, 16), scale * jcs.data.sparse_signal(key, 16, 2)
    found = jcs.omp(A, A @ x, 3).x
    return {"x": found, "error": jcs.metrics.relative_error(x, found)}


if __name__ == "__main__":
    jcs.sweep(trial, batch_size=3, checkpoint=sys.argv[1])(KEYS[:CASES], scale=SCALES[:CASES])
