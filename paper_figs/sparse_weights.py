"""Sparse weights against a code, at equal size: on words, and on dense features made from them."""

import functools
from typing import Any

import jax
import numpy as np

import jcs
from paper_figs import drawing
from paper_figs.files import Numbers

KEY, FEATURES, CODE = jax.random.key(0), 256, 256
BYTES = {"sparse": 3, "compressed": 0.5}  # for a weight, as a tagger saves it


def compute(quick: bool) -> Numbers:
    train, test = (jcs.data.fetch("citeulike8k", split=split) for split in ("train", "test"))
    rows, width = (300, 200) if quick else (None, None)
    X, Y, queries, truth = (M[:rows, :width] for M in (train.X, train.Y, test.X, test.Y))
    ks, ms = ([4], [32]) if quick else ([4, 8, 16, 32, 64], [64, 128, 256, 512, 1024])

    def precision(X: Any, queries: Any, **settings: Any) -> float:
        tagger = jcs.fit_tagger(KEY, X, Y, **settings)
        return float(jcs.metrics.precision_at_k(truth, tagger.rank(queries, 3), 3).mean())

    def curves(**given: Any) -> Numbers:
        run = functools.partial(precision, **given)
        recovered = {"code": "hadamard_rows", "m": ms[0] if quick else CODE}
        return {
            "Sparse weights, by covariance": [run(k=k, tilt=0) for k in ks],
            "Sparse weights, by recovery": [run(k=k, tilt=0, **recovered) for k in ks],
            "A code, with OMP": [run(m=m, decoder="omp") for m in ms],
        }

    tfidf = jcs.fit_tagger(KEY, X, Y, features="tfidf", l2=2, k=1, tilt=0).features
    basis = np.asarray(jcs.randomized_svd(KEY, tfidf(X), 8 if quick else FEATURES)[2]).T
    numbers = {"k": ks, "m": ms, "Words": curves(X=X, queries=queries, features="tfidf", l2=2)}
    dense = {"X": tfidf(X) @ basis, "queries": tfidf(queries) @ basis}
    return numbers | {"Dense features": curves(**dense, features="unit", l2=2)}


def draw(numbers: Numbers) -> drawing.Pictures:
    figure, axes = drawing.panels(1, 2, "8,311 tags of CiteULike: precision at 3", size=(4.2, 3.6))
    sparse, coded = (
        np.array(numbers["k"]) * BYTES["sparse"],
        np.array(numbers["m"]) * BYTES["compressed"],
    )
    for ax, title in zip(axes, ("Words", "Dense features"), strict=True):
        for label, values in numbers[title].items():
            ax.plot(sparse if "Sparse" in label else coded, values, marker="o", label=label)
        drawing.log_axis(ax, [16, 32, 64, 128, 256, 512], "Bytes for each feature")
        ax.set_title(title)
    drawing.shared_legend(figure, axes[0], 3)
    return {"sparse_weights": figure}
