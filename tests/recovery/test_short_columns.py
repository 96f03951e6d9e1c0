"""Columns that are barely measured are spared, and columns in other units are still found."""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import skimage
from sklearn.linear_model import orthogonal_mp

import jcs
from jcs._src.operators.algebra import Product
from tests.support import assert_close

PHOTO = skimage.transform.downscale_local_mean(skimage.data.camera(), 16).ravel() / 255
LOWEST = np.arange(1024).reshape(32, 32)[:16, :16].ravel()


def camera():
    return jcs.hadamard((32, 32), order="sequency")[LOWEST], jcs.dct((32, 32))


def psnr(basis, found):
    return -10 * np.log10(np.mean((basis @ found.x.ravel() - PHOTO) ** 2))


def test_rows_of_a_transform_times_a_basis_need_no_column_norms(monkeypatch):
    monkeypatch.setattr(Product, "column_norms", None)
    measure, basis = camera()
    found = jcs.check(jcs.omp(measure @ basis, measure @ PHOTO, 80))
    assert psnr(basis, found) == pytest.approx(23.7, abs=0.05)


@pytest.mark.parametrize("basis", [jcs.wavelet, jcs.dct])
def test_masks_that_make_one_column_of_a_basis_long_spoil_no_recovery(basis):
    rng = np.random.default_rng(0)
    A = jcs.as_operator(np.float32(rng.random((64, 256)) < 0.5)) @ basis(256)
    X = np.float32(rng.random((100, 256)).argsort(1) < 8)
    matrix = np.asarray(A.to_dense(), float)
    lengths, Y = np.linalg.norm(matrix, axis=0), X @ matrix.T
    theirs = orthogonal_mp(matrix / lengths, Y.T, n_nonzero_coefs=8).T / lengths
    ours, peer = (np.abs(x - X).max(1) < 1e-3 for x in (jcs.omp(A, Y, 8).x, theirs))
    assert peer.sum() > 50 and ours[peer].all()


class Strongest(jcs.Decoder):
    def search(self, signal, k):
        support = signal.D.strongest(abs(signal.correlations), k, signal.max_k)
        return jcs.decoding.refit(signal, support, k)


DECODERS = {
    "foba": (jcs.foba, 23.5),
    "cosamp": (jcs.cosamp, 22.5),
    "subspace_pursuit": (jcs.subspace_pursuit, 22.5),
    "htp": (jcs.htp, 22.5),
    "correlation_decode": (jcs.correlation_decode, 22.5),
    "joint_omp": (lambda A, y, k: jcs.joint_omp(A, y[None], k), 23.5),
    "block_omp": (lambda A, y, k: jcs.block_omp(A, y, k // 2, groups=np.arange(1024) // 2), 22.5),
    "choose_sparsity": (lambda A, y, k: jcs.choose_sparsity(A, y, max_k=k), 19),
    "a user's": (Strongest(), 22.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DECODERS)
def test_every_greedy_decoder_spares_them_in_the_matrix_written_out(name):
    (measure, basis), (decoder, least) = camera(), DECODERS[name]
    assert psnr(basis, decoder((measure @ basis).to_dense(), measure @ PHOTO, 80)) > least


@pytest.mark.slow
@pytest.mark.parametrize("decoder", [jcs.omp, jcs.ssmp, jcs.amp])
def test_so_are_those_of_a_coarse_picture_whose_aliases_are_longer(decoder):
    x = PHOTO.reshape(8, 4, 8, 4).mean((1, 3)).ravel()
    measure = jcs.hadamard((8, 8), order="sequency")[np.arange(64).reshape(8, 8)[:4, :4].ravel()]
    found = decoder((measure @ jcs.dct((8, 8))).to_dense(), measure @ x, 6)
    assert np.mean((jcs.dct((8, 8)) @ found.x - x) ** 2) < 10**-1.8


M, N = 32, 64
RNG = np.random.default_rng(0)
COSINES = scipy.fft.idct(np.eye(N), norm="ortho", axis=0)
BLUR = np.exp(-((np.arange(0.5, N, 2)[:, None] - np.arange(N)) ** 2) / 2)


def test_a_batch_behind_a_blur_gets_the_answers_of_raw_correlations():
    X = RNG.standard_normal((40, N)) / (1 + np.arange(N))
    A, Y = BLUR @ COSINES, X @ (BLUR @ COSINES).T + 0.01 * RNG.standard_normal((40, M))
    expected = np.zeros((40, N))
    for x, y in zip(expected, Y, strict=True):
        support = []
        for _ in range(6):
            support.append(np.abs((y - A @ x) @ A).argmax())
            x[support] = np.linalg.lstsq(A[:, support], y)[0]
    product = jcs.as_operator(BLUR) @ jcs.dct(N)
    assert_close(jcs.check(jcs.omp(product, Y, 6, normalize=False)).x, expected, 1e-4)
    for form in A, product:
        errors = np.linalg.norm(jcs.check(jcs.omp(form, Y, 6)).x - X, axis=1)
        assert errors.mean() < 1.2 * np.linalg.norm(expected - X, axis=1).mean()


@pytest.mark.parametrize(
    "A, units",
    [
        (RNG.standard_normal((M, N)), 10 ** RNG.uniform(-6, 6, N)),
        (RNG.standard_normal((M, N)), np.where(np.arange(N) % 16, 1, 1e-9)),
        (np.hstack([np.eye(M), scipy.linalg.hadamard(M) / M**0.5]), np.repeat([1, 1e-3], M)),
    ],
    ids=["all", "a few", "two bases"],
)
def test_columns_in_other_units_are_found_despite_noise(A, units):
    rng = np.random.default_rng(1)
    X = np.zeros((40, N))
    X[:, 48], X[np.arange(40), rng.integers(0, 48, 40)] = 1, -2
    Y = X @ A.T + 0.01 * rng.standard_normal((40, M))
    found = jcs.check(jcs.omp(A * units, Y, 6, noise=0.1))
    assert_close(np.asarray(found.x) * units, X, 0.03)


@pytest.mark.slow
def test_normalize_overrules_the_default_and_each_traced_matrix_is_judged_alone():
    x = np.float32(np.arange(N) == 45)
    seen = np.float32(np.eye(N)[:M] + 0.01 * np.eye(N)[M:] * np.arange(M)[:, None])
    A = jcs.as_operator(seen) @ jcs.wavelet(N, family="db2")
    assert_close(jcs.omp(A, A @ x, 1, normalize=True).x, x, 1e-4)

    matrices = np.float32([BLUR @ COSINES, RNG.standard_normal((M, N)) * np.logspace(-4, 4, N)])
    y = np.float32(BLUR @ PHOTO[512 : 512 + N])
    found = jax.jit(jax.vmap(lambda A: jcs.omp(A, y, 12).x))(matrices)
    assert_close(found[0], jcs.omp(matrices[0], y, 12, normalize=False).x, 1e-4)
    assert_close(found[1], jcs.omp(matrices[1], y, 12, normalize=True).x, 1e-4)
