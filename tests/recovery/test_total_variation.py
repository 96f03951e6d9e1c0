"""Total variation, against a closed form and a solver of another kind."""

import jax
import numpy as np
import pytest
import skimage

import jcs
from tests.contracts.transforms import assert_composes
from tests.support import assert_close, assert_gradient_matches

SHAPE, N = (6, 5), 30
RNG = np.random.default_rng(0)
IMAGE = np.add.outer(np.arange(6) > 2, np.arange(5) > 1).ravel() + 0.0
GAUSSIAN = RNG.standard_normal((18, N)) / 18**0.5
MATRICES = {
    "gaussian": GAUSSIAN,
    "far": 1e6 * GAUSSIAN,
    "blur": np.exp(-(((np.arange(18)[:, None] * N / 18 - np.arange(N)) / 2) ** 2) / 2),
    "blind to the mean": GAUSSIAN - GAUSSIAN.mean(1, keepdims=True),
    "complex": GAUSSIAN * np.exp(1j * RNG.standard_normal((18, N))),
}


def objective(A, y, x, penalty, D, isotropic):
    slopes = np.abs(D @ x).reshape(-1, N)
    lengths = np.linalg.norm(slopes, axis=0) if isotropic else slopes
    return np.linalg.norm(y - A @ x) ** 2 / 2 + penalty * lengths.sum()


def minimum(A, y, penalty, D, isotropic):
    """By reweighted least squares in float64."""
    weights = np.ones(len(D))
    for floor in np.geomspace(0.1, 1e-9, 400):
        x = np.linalg.lstsq(A.conj().T @ A + penalty * D.T * weights @ D, A.conj().T @ y)[0]
        slopes = np.abs(D @ x).reshape(-1, N)
        lengths = np.broadcast_to(
            np.linalg.norm(slopes, axis=0) if isotropic else slopes, slopes.shape
        )
        weights = 1 / (lengths.ravel() + floor)
    return objective(A, y, x, penalty, D, isotropic)


@pytest.mark.parametrize(
    "name, options",
    [
        *((name, {}) for name in list(MATRICES)[:-1]),
        pytest.param("complex", {}, marks=pytest.mark.slow),
        pytest.param("gaussian", {"isotropic": False}, marks=pytest.mark.slow),
        pytest.param("gaussian", {"axes": 0}, marks=pytest.mark.slow),
    ],
)
def test_ok_means_within_rtol_of_the_minimum(name, options):
    A, size = MATRICES[name], np.linalg.norm(MATRICES[name], 2)
    y = A @ IMAGE + 0.02 * size * np.random.default_rng(1).standard_normal(18)
    penalties = size**2 * np.array([1e-3, 0.03, 100])
    found = jcs.check(jcs.total_variation(A, [y] * 3, penalties, shape=SHAPE, **options))
    D = np.asarray(jcs.differences(SHAPE, axes=options.get("axes")).to_dense(), float)
    for x, penalty in zip(np.asarray(found.x, A.dtype), penalties, strict=True):
        rest = penalty, D, options.get("isotropic", True)
        assert objective(A, y, x, *rest) < minimum(A, y, *rest) * (1 + 1e-3)
    assert_close(found.residual_norm, np.linalg.norm(y - np.asarray(found.x) @ A.T, axis=1), 1e-4)


def test_exact_flat_and_bad_signals():
    Y = np.stack([GAUSSIAN @ IMAGE, GAUSSIAN @ np.full(N, 3.0), np.full(18, np.nan)])
    found = jcs.total_variation(GAUSSIAN, Y, np.array([0, 1, 1]), shape=SHAPE)
    assert found.status.tolist() == [0, 0, jcs.Status.NONFINITE]
    assert_close(found[:2].x, [IMAGE, np.full(N, 3.0)], 1e-2)
    found = jcs.total_variation(GAUSSIAN, 0 * Y[[0, 0, 0]], np.array([0, 1, 1]), shape=SHAPE)
    assert not np.asarray(jcs.check(found).x).any()
    with pytest.raises(ValueError, match=r"shape is \(6, 6\)"):
        jcs.total_variation(GAUSSIAN, Y, 1, shape=(6, 6))


def test_an_offset_only_shifts_the_answer():
    Y = np.stack([GAUSSIAN @ (IMAGE + offset) for offset in (0, 300, -1000)])
    x = np.asarray(jcs.check(jcs.total_variation(GAUSSIAN, Y, np.full(3, 0.05), shape=SHAPE)).x)
    assert_close(x - [[0], [300], [-1000]], x[[0, 0, 0]], 1e-2)


@pytest.mark.slow
def test_the_penalty_can_be_tuned_by_gradient_in_single_precision():
    x = skimage.transform.downscale_local_mean(skimage.data.camera(), 16).ravel() / 255
    rows = jcs.variable_density(jax.random.key(0), (32, 32), 256, order="sequency")
    A = jcs.hadamard((32, 32), order="sequency")[rows]
    y = A @ x + 0.01 * np.random.default_rng(0).standard_normal(256, np.float32)

    def error(penalty):
        return (
            (jcs.total_variation(A, y, penalty, shape=(32, 32)).x - x.astype(y.dtype)) ** 2
        ).sum()

    assert_gradient_matches(error, 0.05, rtol=0.03, step=0.01)


@pytest.mark.slow
def test_too_few_steps_give_a_status():
    found = jcs.total_variation(GAUSSIAN, GAUSSIAN @ IMAGE, 0.01, shape=SHAPE, max_steps=5)
    assert found.status == jcs.Status.MAX_STEPS and found.steps == 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "complex"])
def test_derivatives_match_finite_differences(name, x64):
    A, noise = MATRICES[name], np.random.default_rng(2).standard_normal(18) / 10

    def outputs(inputs):
        B = inputs[:18, None].astype(A.dtype) * A
        y = A @ IMAGE + inputs[18:-1].astype(A.dtype)
        return abs(jcs.total_variation(B, y, inputs[-1], shape=SHAPE, rtol=1e-13).x) ** 2

    inputs = np.r_[np.ones(18), noise, 0.05]
    assert_gradient_matches(
        lambda inputs: outputs(inputs) @ np.cos(np.arange(N)), inputs, 1e-4, 1e-5
    )
    if name == "gaussian":
        assert_composes(outputs, inputs, ("vmap", "jvp"), rtol=1e-4)
