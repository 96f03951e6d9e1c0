"""Total variation beside the split Bregman method of PyLops."""

import functools
import itertools
import time
from typing import Any

import jax
import numpy as np

import jcs
from benchmarks.harness import Race, benchmark

NOISE, PENALTY = 0.01, 0.002
SLACK = 0.1  # dB below the PSNR of the minimiser, which both sides must reach
RTOL = 0.5  # the bound on our gap is loose, and the PSNR settles long before it does


def _race(job: str, quick: bool, order: str) -> Race:
    import pylops
    import scipy.fft
    import skimage

    photo = skimage.transform.downscale_local_mean(skimage.data.camera(), 32 if quick else 4) / 255
    shape, n, x = photo.shape, photo.size, photo.ravel()
    rows = np.asarray(jcs.variable_density(jax.random.key(0), shape, n // 4, order=order))
    if order == "fourier":
        A = jcs.fourier(shape)[rows]
        analysis = functools.partial(scipy.fft.fft2, norm="ortho")
        synthesis = functools.partial(scipy.fft.ifft2, norm="ortho")
    else:
        A = jcs.hadamard(shape, order="sequency")[rows]
        H = np.asarray(jcs.hadamard(shape[0], order="sequency").to_dense())
        analysis, synthesis = (lambda x: H @ x @ H.T), (lambda c: H.T @ c @ H)
    y = A @ x + NOISE * jax.random.normal(jax.random.key(1), A.shape[:1], A.dtype)
    solve = functools.partial(jcs.total_variation, A, y, PENALTY, shape=shape, real=True)

    # For PyLops the measurements are real numbers in single precision too.
    def forward(x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(analysis(x.reshape(shape)).ravel()[rows]).view(np.float32)

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n, A.dtype)
        spectrum[rows] = np.ascontiguousarray(y, np.float32).view(A.dtype)
        return synthesis(spectrum.reshape(shape)).real.ravel()

    data = np.asarray(y).view(np.float32)
    measure = pylops.FunctionOperator(
        lambda x: forward(x.astype(np.float32)), adjoint, len(data), n, dtype="float32"
    )
    slopes = [
        pylops.FirstDerivative(shape, axis=axis, kind="forward", dtype="float32") for axis in (0, 1)
    ]

    def bregman(split: float, lsqr: int, outer: int, callback: Any = None) -> np.ndarray:
        options = {"epsRL1s": [split] * 2, "mu": split**2 / PENALTY, "tol": 0, "callback": callback}
        return pylops.optimization.sparsity.splitbregman(
            measure, data, slopes, adjoint(data), outer, 1, iter_lim=lsqr, **options
        )[0]

    def psnr(estimate: Any) -> float:
        return skimage.metrics.peak_signal_noise_ratio(x, np.asarray(estimate, float), data_range=1)

    def time_to_goal(setting: tuple[float, int]) -> tuple[float, tuple[float, int, int]]:
        log, start = [], time.perf_counter()
        bregman(*setting, 40, lambda x: log.append((np.array(x), time.perf_counter() - start)))
        reached = [(log[i][1], (*setting, i + 1)) for i in range(40) if psnr(log[i][0]) >= goal]
        return min(reached, default=(np.inf, (*setting, 40)))

    best = psnr(jcs.check(solve()).x)
    goal = best - SLACK
    settings = [(0.1, 4)] if quick else itertools.product((0.03, 0.06, 0.1, 0.2), (2, 3, 4, 6))
    _, setting = min(map(time_to_goal, settings))

    def compare(ours: jcs.Recovery, theirs: np.ndarray) -> str:
        pair = psnr(jcs.check(ours).x), psnr(theirs)
        assert min(pair) >= (goal - 3 if quick else goal), (pair, goal)
        return f"{pair[0]:.1f} and {pair[1]:.1f} dB; the minimiser has {best:.1f}"

    job = f"Total variation, {job}, {shape[0]}×{shape[1]} from 25%, to equal PSNR"
    ours = functools.partial(solve, rtol=1e-3 if quick else RTOL)
    return Race(job, "PyLops, tuned", ours, lambda: bregman(*setting), compare, target=3)


@benchmark
def single_pixel(quick: bool) -> Race:
    return _race("single-pixel camera", quick, "sequency")


@benchmark
def mri(quick: bool) -> Race:
    return _race("MRI", quick, "fourier")
