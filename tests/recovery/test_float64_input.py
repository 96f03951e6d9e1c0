"""Float64 that float32 cannot hold is refused by the decoders, and ordinary float64 is not."""

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.sparse

import jcs
from jcs._src.recovery.core.arguments import as_system
from tests.support import assert_close

STEPS = np.arange(100.0)
TIMES = np.column_stack([np.ones(100), 1.7e9 + STEPS])
EYE = np.eye(100)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jcs.lasso(TIMES, STEPS, 1e-3),
        lambda: jcs.omp(TIMES.astype(np.int64), STEPS, 2),
        lambda: jcs.basis_pursuit(pd.DataFrame(TIMES), STEPS),
        lambda: jcs.lasso_path(scipy.sparse.csc_array(TIMES), STEPS),
        lambda: jcs.total_variation(EYE, TIMES[:, 1], 1.0, shape=100),
        lambda: jcs.cosamp(EYE, np.stack([STEPS] * 30 + [1 + 1e-9 * STEPS] + [STEPS] * 99), 1),
        lambda: jcs.omp(1e-50 * EYE, STEPS, 1),
        lambda: jcs.omp(EYE, 1e-50 * STEPS, 1),
        lambda: jcs.omp(EYE, 1e50 * STEPS, 1),
        lambda: jcs.vstack([TIMES.tolist()]),
        lambda: jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(TIMES)),
        lambda: jcs.SparseMatrix.from_coo(np.arange(100), [1] * 100, TIMES[:, 1], (100, 2)),
    ],
)
def test_digits_that_would_be_lost_are_an_error_that_names_x64(call):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        call()


def test_with_x64_they_are_kept(x64):
    assert_close(jcs.check(jcs.omp(TIMES, STEPS, 2)).x[1], 1.0, 1e-6)


def test_a_nearly_flat_signal_is_served_alone_and_in_a_batch():
    signals = np.random.default_rng(0).standard_normal((50, 100))
    signals[7] = 1 + 1e-6 * signals[7]
    assert_close(as_system(EYE, signals[7])[1], signals[7])
    assert_close(jcs.omp(jcs.dct(100), signals, 1).x[7], 10 * EYE[0])


def test_ordinary_float64_passes():
    rng = np.random.default_rng(0)
    blur = np.exp(-((STEPS[:, None] - STEPS) ** 2) / 8)
    matrices = rng.random((100, 100)), scipy.fft.dct(EYE, norm="ortho"), np.fft.fft(EYE), blur
    for A in (*matrices, np.vander(np.linspace(1, 2, 100), 20), 300 + rng.random((100, 9))):
        x = rng.standard_normal(A.shape[1])
        close = A @ x + 1e-9 * rng.standard_normal((50, 100))  # to each other, but not flat
        for y in (A @ x, A @ np.ones_like(x), np.full(100, 0.1), 0 * STEPS, close):
            assert_close(as_system(A, y)[1], y)
