"""Shi and Tang (2015): support vector, kernel and ridge regression on measurements."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import INFORMATIVE, planted_rows, repeat, stack
from paper_figs.files import Numbers

TRAIN, ROWS, NOISE, TUBE = 300, 800, 0.2, 0.1
PANELS = {
    "SVR": ("Linear SVR", "Test loss outside the tube"),
    "kernel": ("Gaussian-kernel SVR, curved target", "Test loss outside the tube"),
    "ridge": ("Ridge regression", "Mean squared test error"),
}


def compute(quick: bool) -> Numbers:
    n, ms = (32, [4, 32]) if quick else (512, [4, 8, 16, 32, 64, 128, 256])
    trial = functools.partial(one_draw, n=n, ms=ms)
    return {"n": n, "m": ms} | repeat(trial, 2 if quick else 10, "regression")


def one_draw(key: PRNGKeyArray, n: int, ms: list[int]) -> Numbers:
    key_data, key_noise, key_matrix = jax.random.split(key, 3)
    X = np.asarray(planted_rows(key_data, ROWS, n))
    noise = NOISE * np.asarray(jax.random.normal(key_noise, (ROWS,)))
    truth = X[:, :INFORMATIVE].sum(axis=1)
    measure = functools.partial(losses, truth=truth, noise=noise)
    return {"data": measure(X)} | {
        name: stack([measure(np.asarray(X @ family(key_matrix, m, n, max_m=n).T)) for m in ms])
        for name, family in {"Gaussian": jcs.gaussian, "Sparse sign": sparse_sign}.items()
    }


def sparse_sign(key: PRNGKeyArray, m: int, n: int, max_m: int) -> jcs.Operator:
    return jcs.sparse_sign(key, m, n, degree=4, max_m=max_m)


def losses(Z: np.ndarray, truth: np.ndarray, noise: np.ndarray) -> Numbers:
    def residuals(fit: Any, y: np.ndarray, **options: Any) -> np.ndarray:
        return np.asarray(jcs.check(fit(Z[:TRAIN], y[:TRAIN], **options)).predict(Z)) - y

    def svr_loss(y: np.ndarray, kernel: Any) -> float:
        found = residuals(jcs.fit_svr, y, C=1.0, epsilon=TUBE, kernel=kernel)
        return np.maximum(abs(found[TRAIN:]) - TUBE, 0).mean()

    ridge = residuals(jcs.fit_ridge, truth + noise, l2=1.0)
    return {
        "SVR": svr_loss(truth + noise, None),
        "kernel": svr_loss(np.sin(2 * truth) + noise, jcs.gaussian_kernel(1.0)),
        "ridge": np.mean(ridge[TRAIN:] ** 2),
        "training residual": np.mean(ridge[:TRAIN] ** 2),
        "risk": np.mean((ridge + noise)[:TRAIN] ** 2),
    }


def draw(numbers: Numbers) -> drawing.Pictures:
    title = f"Regression on measurements of 20-sparse points of length {numbers['n']}"
    figure, axes = drawing.panels(2, 2, title, size=(4.2, 2.8))
    ms, (*axes, last) = numbers["m"], axes.flat
    for ax, (measure, (name, loss)) in zip(axes, PANELS.items(), strict=True):
        drawing.curves(ax, ms, {A: numbers[A][measure] for A in ("Gaussian", "Sparse sign")})
        drawing.baselines(ax, {"Uncompressed": numbers["data"][measure]})
        ax.set(title=name, ylabel=loss, ylim=(0, None))
    series = {
        name.capitalize(): numbers["Gaussian"][name] for name in ("risk", "training residual")
    }
    drawing.curves(last, ms, series, first=2)
    last.set(title="Ridge on its training rows, Gaussian", ylabel="Mean square", yscale="log")
    for ax in (*axes, last):
        drawing.log_axis(ax, ms, "Measurements m")
        drawing.legend(ax)
    return {"regression": figure}
