"""Shi and Tang (2015): RIP-1 for expanders and multigraphs, and the bias of Poisson matrices."""

import functools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import repeat, stack
from paper_figs.files import Numbers

GRAPHS = {"Expander": False, "Multigraph": True}
KS = [2, 4, 8, 16, 32, 64]
SMALL_MS = [16, 24, 32, 48, 64, 128, 256]
M, N, RATE = 256, 1024, 0.1


def compute(quick: bool) -> Numbers:
    return {
        "k": KS,
        "typical": repeat(typical_ratios, 2 if quick else 200, "random vectors"),
        "worst": {"m": SMALL_MS} | repeat(worst_pairs, 2 if quick else 10, "worst pairs"),
        "Poisson": repeat(poisson_energy, 2 if quick else 500, "Poisson"),
    }


def flat_vectors(n: int, signs: np.ndarray | int) -> np.ndarray:
    """A row for each k, with ±1 in its first k places. Columns are exchangeable, so any will do."""
    return (signs * (np.arange(n) < np.array(KS)[:, None])).astype(np.float32)


def typical_ratios(key: PRNGKeyArray) -> Numbers:
    key_signs, key_graph = jax.random.split(key)
    X = flat_vectors(N, np.asarray(jax.random.rademacher(key_signs, (N,))))
    graph = functools.partial(jcs.expander, key_graph, M, N)
    return {
        name: abs(np.asarray(X @ graph(multigraph=multigraph).T)).sum(axis=1) / KS
        for name, multigraph in GRAPHS.items()
    }


def worst_pairs(key: PRNGKeyArray) -> Numbers:
    """For graphs of 32 columns, the exact ε at k = 2 and the least ‖A(eᵢ − eⱼ)‖₁/2."""

    def measure(m: int, multigraph: bool) -> Numbers:
        A = jcs.expander(key, m, 32, multigraph=multigraph, max_m=max(SMALL_MS))
        columns, (i, j) = np.asarray(A.to_dense()), np.triu_indices(32, 1)
        ratio = abs(columns[:, i] - columns[:, j]).sum(axis=0).min() / 2
        return {"epsilon": jcs.theory.expansion(A, 2), "ratio": ratio}

    return {name: stack([measure(m, multi) for m in SMALL_MS]) for name, multi in GRAPHS.items()}


def poisson_energy(key: PRNGKeyArray) -> Numbers:
    def energy(signs: np.ndarray | int, centered: bool) -> np.ndarray:
        A = jcs.poisson(key, 50, max(KS), rate=RATE, centered=centered)
        return np.square(np.asarray(flat_vectors(max(KS), signs) @ A.T)).sum(axis=1) / KS

    return {
        "Positive x": energy(1, False),
        "x sums to zero": energy((-1) ** np.arange(max(KS)), False),
        "Positive x, centred A": energy(1, True),
    }


def draw(numbers: Numbers) -> drawing.Pictures:
    figure, (left, middle, right) = drawing.panels(1, 3, "Matrices without negative entries")
    ks, ratio = np.array(numbers["k"]), "‖Ax‖₁ / ‖x‖₁"
    drawing.curves(left, ks, numbers["typical"])
    left.set(title=f"Random signs, {M} × {N}, degree 8", ylabel=ratio)
    for name, colour, marker in zip(GRAPHS, drawing.COLOURS, "ox", strict=False):
        found = numbers["worst"][name]
        middle.scatter(found["epsilon"], found["ratio"], 24, colour, marker=marker, label=name)
    epsilon = np.array([0, 0.55])
    drawing.baselines(
        middle, {"1 − 2ε": 1 - 2 * epsilon, "1 − ε, as printed": 1 - epsilon}, epsilon
    )
    middle.set(
        title="The worst pair of columns", xlabel="Exact ε, k = 2", ylabel=ratio, ylim=(0, 1)
    )
    drawing.curves(right, ks, numbers["Poisson"])
    drawing.baselines(right, {"1 + λk": 1 + RATE * ks}, ks)
    right.set(title=f"Poisson, λ = {RATE}, m = 50", ylabel="‖Ax‖² / ‖x‖²")
    for ax in left, right:
        drawing.log_axis(ax, ks, "Non-zeros k")
        drawing.legend(ax)
    drawing.legend(middle, loc="lower left")
    return {"nonnegative": figure}
