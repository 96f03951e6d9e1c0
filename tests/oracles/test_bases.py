"""The bases equal SciPy's and PyWavelets'."""

import math

import numpy as np
import pytest
import pywt
import scipy.fft

import jcs
from jcs._src.transforms.wavelet import daubechies
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("x64")


def assert_analyses(B, x, coefficients):
    assert_close(B.T @ x.ravel(), coefficients.ravel())
    assert_close(B @ coefficients.ravel(), x.ravel())


@pytest.mark.parametrize("shape", [1, 15, (6, 7), (2, 3, 4)])
def test_dct_equals_scipy(shape):
    x = np.random.default_rng(0).standard_normal(shape)
    assert_analyses(jcs.dct(shape), x, scipy.fft.dctn(x, norm="ortho"))


def test_every_daubechies_filter_equals_pywavelets():
    for moments in range(1, 39):
        assert_close(daubechies(moments), pywt.Wavelet(f"db{moments}").rec_lo)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "family", "levels"),
    [
        (16, "haar", None),
        (64, "db4", None),
        (8, "db7", 3),  # the filter wraps round the signal several times
        ((8, 8), "haar", None),
        ((12, 20), "db3", 2),
        ((4, 2, 6), "db2", 1),
    ],
)
def test_wavelet_equals_pywavelets(shape, family, levels):
    x = np.random.default_rng(0).standard_normal(shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, family, "periodization", levels))
    B = jcs.wavelet(shape, family=family, levels=levels)
    assert B.shape == (math.prod(x.shape),) * 2
    assert_analyses(B, x, expected)
