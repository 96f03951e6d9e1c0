"""Hsu, Kakade, Langford and Zhang (2009): many labels from a few regressors."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import repeat, stack
from paper_figs.files import Numbers

KS = np.arange(1, 11)
TAIL = np.arange(1, 101)
METHODS = {
    "Correlation": (jcs.hadamard_rows, jcs.correlation_decode),
    "OMP": (jcs.hadamard_rows, jcs.omp),
    "FoBa": (jcs.hadamard_rows, jcs.foba),
    "CoSaMP": (jcs.hadamard_rows, jcs.cosamp),
    "Lasso": (jcs.hadamard_rows, jcs.lasso_lars),
    "OMP, Gaussian code": (jcs.gaussian, jcs.omp),
}
TITLES = {"delicious": "delicious", "espgame": "ESP Game (not the paper's version)"}


def compute(quick: bool) -> Numbers:
    # With 268 labels for the paper's 1000, m keeps about the same share of them.
    experiments = {"espgame": ([25, 50, 75, 100], 0.0), "delicious": ([100, 200, 300, 400], 0.01)}
    splits, rows = (1, 8) if quick else (3, 1000)
    numbers = {}
    for name, (ms, l2) in list(experiments.items())[: 1 if quick else None]:
        data = jcs.data.fetch(name)
        X, Y = data.X.astype(np.float32), data.Y.astype(np.float32).toarray()
        if name == "espgame":
            X /= X.sum(axis=1, keepdims=True)
        trial = functools.partial(one_split, X=X, Y=Y, ms=ms, l2=l2, rows=rows)
        numbers[name] = {"m": ms, "test rows": rows} | repeat(trial, splits, name)
    return numbers


def one_split(key: PRNGKeyArray, X: Any, Y: Any, ms: list[int], l2: float, rows: int) -> Numbers:
    key_split, key_code = jax.random.split(key)
    train, test = np.array_split(np.asarray(jax.random.permutation(key_split, len(Y))), 2)
    X_train, Y_train, X_test, Y_test = X[train], Y[train], X[test[:rows]], Y[test[:rows]]

    @functools.cache
    def fit(family: Any, m: int) -> jcs.CompressedLabels:
        A = family(key_code, m, Y.shape[1], max_m=max(ms))
        return jcs.check(jcs.fit_compressed_labels(X_train, Y_train, A, l2=l2))

    def decoded(family: Any, decoder: Any, m: int) -> Numbers:
        predict = functools.partial(fit(family, m).predict, X_test, decoder=decoder, max_k=20)
        found = {k: predict(k) for k in [*KS, *2 * KS[KS > 5]]}
        failures = sum(np.count_nonzero(each.status) for each in found.values())
        return score(Y_test, lambda k: np.asarray(found[k].x)) | {"not OK": failures}

    scores = np.asarray(jcs.check(jcs.fit_ridge(X_train, Y_train, l2=l2)).predict(X[test]))
    ranks = np.argsort(np.argsort(-abs(scores[:rows])))
    return {
        "methods": {name: stack([decoded(*how, m) for m in ms]) for name, how in METHODS.items()},
        "one against all": score(Y_test, lambda k: scores[:rows] * (ranks < k)),
        "error of zero": Y_test.sum(axis=1).mean(),
    } | tail(scores)


def score(Y: np.ndarray, sparse: Any) -> Numbers:
    """The paper's two measures, where `sparse(k)` is the k-sparse prediction."""
    return {
        "squared error": [np.square(sparse(k) - Y).sum(axis=1).mean() for k in KS],
        "precision": [
            jcs.metrics.precision_at_k(Y, abs(sparse(max(10, 2 * k))), k, max_k=10).mean()
            for k in KS
        ],
    }


def tail(scores: np.ndarray) -> Numbers:
    """The share of the clipped predictions' energy beyond the k largest, and its power law."""
    energy = np.cumsum(-np.sort(-(np.clip(scores, 0, 1).astype(float) ** 2)), axis=1)
    energy = energy[energy[:, -1] > 0]
    share = np.mean(1 - energy[:, TAIL - 1] / energy[:, -1:], axis=0)
    near_ten = (TAIL >= 5) & (TAIL <= 20)
    slope = np.polyfit(np.log(TAIL[near_ten]), np.log(share[near_ten]), 1)[0]
    return {"tail": share, "tail exponent": -slope}


def draw(numbers: Numbers) -> drawing.Pictures:
    figure, ax = drawing.panels(1, 1, "The tail of one-against-all predictions", size=(5.4, 3.2))
    labels = {
        name: f"{TITLES[name]}: exponent {np.mean(found['tail exponent']):.2f}"
        for name, found in numbers.items()
    }
    drawing.curves(ax, TAIL, {labels[name]: numbers[name]["tail"] for name in numbers})
    drawing.baselines(ax, {"Exponent 0.5": TAIL**-0.5}, TAIL)
    drawing.log_axis(ax, [1, 2, 5, 10, 20, 50, 100], "k")
    ax.set(yscale="log", ylabel="Share of energy beyond the top k")
    drawing.legend(ax, loc="lower left")
    pictures = {f"compressed_labels_{name}": errors(name, numbers[name]) for name in numbers}
    return pictures | {"compressed_labels_tail": figure}


def errors(name: str, found: Numbers) -> Any:
    title = f"Compressed labels on {TITLES[name]}"
    figure, axes = drawing.panels(2, 4, title, size=(2.7, 2.7), sharex=True, sharey="row")
    for row, measure in zip(axes, ["squared error", "precision"], strict=True):
        for i, ax in enumerate(row):
            series = {label: np.array(x[measure])[:, i] for label, x in found["methods"].items()}
            drawing.curves(ax, KS, series)
            exact = np.mean(found["one against all"][measure], 0)
            drawing.baselines(ax, {"One against all": exact}, KS)
            axes[0, i].set_title(f"m = {found['m'][i]}")
            axes[1, i].set(xlabel="k", xticks=KS)
    axes[0, 0].set_ylabel("Squared error, k-sparse")
    axes[1, 0].set_ylabel("Precision at k")
    drawing.shared_legend(figure, axes[0, 0], 7)
    return figure
