"""Calderbank, Jafarpour and Schapire (2009): boosting SVMs that see too few measurements."""

import functools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import repeat
from paper_figs.files import Numbers

N, K, M, TRAIN, TEST = 100, 10, 5, 200, 2000


def compute(quick: bool) -> Numbers:
    return repeat(functools.partial(boost, rounds=5 if quick else 60), 2 if quick else 10, "boost")


def boost(key: PRNGKeyArray, rounds: int) -> Numbers:
    key_data, key_matrices = jax.random.split(key)
    X, y = map(np.asarray, jcs.data.sparse_classification(key_data, TRAIN + TEST, N, K))

    def by_round(redraw: bool) -> Numbers:
        options = {"m": M, "rounds": rounds, "C": 1.0, "redraw": redraw}
        model = jcs.check(jcs.fit_boosted_svm(key_matrices, X[:TRAIN], y[:TRAIN], **options))
        weights, votes, e = map(np.asarray, (model.weights, model.votes, model.errors))
        balance = np.cumsum(np.where(X @ weights > 0, votes, -votes), axis=1)
        is_wrong = (balance > 0) != (y > 0)[:, None]
        return {
            "training": is_wrong[:TRAIN].mean(axis=0),
            "test": is_wrong[TRAIN:].mean(axis=0),
            "bound": np.cumprod(2 * np.sqrt(e * (1 - e))),
        }

    return {"A fresh matrix each round": by_round(True), "One matrix": by_round(False)}


def draw(numbers: Numbers) -> drawing.Pictures:
    title = f"AdaBoost over SVMs on {M} measurements of {N} features"
    figure, axes = drawing.panels(1, 2, title, size=(4.2, 3.0), sharey=True)
    for ax, (name, found) in zip(axes, numbers.items(), strict=True):
        rounds = np.arange(1, len(found["test"][0]) + 1)
        drawing.curves(ax, rounds, {"Test": found["test"], "Training": found["training"]})
        drawing.baselines(ax, {"Bound on training error": np.mean(found["bound"], 0)}, rounds)
        ax.set(title=name, xlabel="Rounds", ylim=(0, 1))
    axes[0].set_ylabel("Error")
    drawing.shared_legend(figure, axes[0], 3)
    return {"boosting": figure}
