"""Calderbank, Jafarpour and Schapire (2009): data sparse in an unknown basis, or on a manifold."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import INFORMATIVE, error_rate, planted_rows, repeat
from paper_figs.files import Numbers

TRAIN, ROWS = 300, 800


def compute(quick: bool) -> Numbers:
    repeats, n, length = (1, 32, 32) if quick else (10, 512, 2000)
    ms = [32] if quick else [4, 8, 16, 32, 64, 128, 256]
    curve_ms = [32] if quick else [3, 6, 12, 25, 50, 200, 800]
    basis = repeat(functools.partial(unknown_basis, n=n, ms=ms), repeats, "unknown basis")
    curve = repeat(functools.partial(manifold, n=length, ms=curve_ms), repeats, "manifold")
    return {"basis": {"n": n, "m": ms} | basis, "manifold": {"n": length, "m": curve_ms} | curve}


def held_out_error(Z: Any, y: np.ndarray) -> float:
    Z = np.asarray(Z)
    return error_rate(jcs.fit_svm(Z[:TRAIN], y[:TRAIN], C=1.0), Z[TRAIN:], y[TRAIN:])


def unknown_basis(key: PRNGKeyArray, n: int, ms: list[int]) -> Numbers:
    key_data, key_matrix = jax.random.split(key)
    S = np.asarray(planted_rows(key_data, ROWS, n))
    y = S[:, :INFORMATIVE].sum(axis=1) > 0
    cases = {
        "Gaussian, sparse as given": (jcs.gaussian, S),
        "Gaussian, cosine basis": (jcs.gaussian, S @ jcs.dct(n).T),
        "Gaussian, Hadamard basis": (jcs.gaussian, jcs.fwht(S)),
        "Hadamard rows, Hadamard basis": (jcs.hadamard_rows, jcs.fwht(S)),
        "SRHT, Hadamard basis": (jcs.srht, jcs.fwht(S)),
    }
    errors = {
        name: [held_out_error(X @ family(key_matrix, m, n, max_m=max(ms)).T, y) for m in ms]
        for name, (family, X) in cases.items()
    }
    return {"compressed": errors, "data": held_out_error(S, y)}


def manifold(key: PRNGKeyArray, n: int, ms: list[int]) -> Numbers:
    """The circular shifts of a smooth pulse form a closed curve, labelled here in six arcs."""
    key_data, key_matrix = jax.random.split(key)
    shifts = 2 * np.pi * np.asarray(jax.random.uniform(key_data, (ROWS,)))
    X = np.exp(20 * np.cos(np.linspace(0, 2 * np.pi, n, False, dtype=np.float32) - shifts[:, None]))
    X, y = X / np.linalg.norm(X, axis=1, keepdims=True), np.sin(3 * shifts) > 0
    matrices = [jcs.gaussian(key_matrix, m, n, max_m=max(ms)) for m in ms]
    return {
        "compressed": [held_out_error(X @ A.T, y) for A in matrices],
        "distortion": [jcs.theory.distortion(A, X[:TRAIN]).inner_products for A in matrices],
        "data": held_out_error(X, y),
    }


def draw(numbers: Numbers) -> drawing.Pictures:
    basis, curve = numbers["basis"], numbers["manifold"]
    title = "Compressed SVMs that know nothing of the data's structure"
    figure, (left, middle, right) = drawing.panels(1, 3, title, size=(3.8, 3.4))
    drawing.curves(left, basis["m"], basis["compressed"])
    left.set(title=f"An unknown basis, n = {basis['n']}", ylabel="Test error", ylim=(0, 0.85))
    drawing.curves(middle, curve["m"], {"Gaussian": curve["compressed"]})
    middle.set(title=f"A closed curve, n = {curve['n']}", ylabel="Test error")
    for ax, found in (left, basis), (middle, curve):
        drawing.baselines(ax, {"Uncompressed": found["data"]})
    drawing.curves(right, curve["m"], {"Gaussian": curve["distortion"]})
    drawing.baselines(right, {"3/√m": 3 / np.sqrt(curve["m"])}, curve["m"])
    right.set(title="The curve's distortion", ylabel="Largest inner-product error", yscale="log")
    for ax, found in (left, basis), (middle, curve), (right, curve):
        drawing.log_axis(ax, found["m"], "Measurements m")
        drawing.legend(ax, loc="upper right")
    return {"structured_data": figure}
