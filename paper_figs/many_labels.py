"""Precision against the number of regressors on 8,311 real labels, beside what needs no code."""

import functools
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

import jcs
from paper_figs import drawing
from paper_figs.files import Numbers

KS = (1, 3, 5)
CODES = {
    "Hadamard rows": jcs.hadamard_rows,
    "SRHT": jcs.srht,
    "Gaussian": jcs.gaussian,
    "Rademacher": jcs.rademacher,
    "Sparse signs": jcs.sparse_sign,
    "Expander": jcs.expander,
}
DECODERS = {
    "OMP": jcs.omp,
    "AMP, with the prior": jcs.amp,
    "Non-negative OMP": functools.partial(jcs.omp, nonnegative=True),
    "FoBa": jcs.foba,
    "CoSaMP": jcs.cosamp,
    "Subspace pursuit": jcs.subspace_pursuit,
    "HTP": jcs.htp,
    "Lasso": jcs.lasso_lars,
    "Correlation": jcs.correlation_decode,
}
BITS, BYTES_A_KEPT_WEIGHT = 4, 4  # two for its value, and two for its label


def compute(quick: bool) -> Numbers:
    ms, rows, count = ([32], 100, 1) if quick else ([128, 256, 512, 1024], 2000, None)
    X, Y, queries, truth = tfidf(rows, quick)
    fit = functools.partial(jcs.fit_compressed_labels, X, Y, l2=4, intercept=True, rtol=0.02)

    def precision(scores: Any) -> list[float]:
        return [float(jcs.metrics.precision_at_k(truth, scores, k, max_k=5).mean()) for k in KS]

    numbers: Numbers = {"m": ms, "decoders": {}, "codes": {}}
    for m in tqdm(ms, "many labels", leave=False):
        makers = list(CODES.items())[:count]
        codes = {name: make(jax.random.key(0), m, Y.shape[1]) for name, make in makers}
        for name, code in (codes | {"Principal": jcs.principal_code(Y, m)}).items():
            model = jcs.check(fit(code)).quantize(BITS)
            numbers["codes"].setdefault(name, []).append(precision(model.rank(queries, 5)))
            for label, decoder in list(DECODERS.items())[: count if name == makers[0][0] else 0]:
                found = precision(model.rank(queries, 5, decoder=decoder))
                numbers["decoders"].setdefault(label, []).append(found)
    found = baselines(X, Y, queries, ms)
    return numbers | {"baselines": {name: [*map(precision, found[name])] for name in found}}


def tfidf(rows: int, quick: bool) -> tuple[Any, Any, Any, Any]:
    train, test = (jcs.data.fetch("citeulike8k", split=split) for split in ("train", "test"))
    train, test, width = (
        train.rows(0, 300 if quick else None),
        test.rows(0, rows),
        200 if quick else None,
    )
    given = {"features": "tfidf", "l2": 2, "k": 1, "tilt": 0}  # of which only the first matters
    weighted = jcs.fit_tagger(jax.random.key(0), train.X[:, :width], train.Y, **given).features
    X, queries = (weighted(part.X[:, :width]).astype(np.float32) for part in (train, test))
    return X, train.Y[:, :width], queries, test.Y[:, :width]


def baselines(X: Any, Y: Any, queries: Any, ms: list[int]) -> dict[str, list[np.ndarray]]:
    """The scores of each, for each m."""
    W = np.asarray(jcs.check(jcs.fit_ridge(X, Y, l2=2, intercept=True, rtol=0.02)).weights)
    mean_x, mean_y = X.mean(axis=0), Y.mean(axis=0).astype(np.float32)

    def scores(W: np.ndarray) -> np.ndarray:
        return queries @ W + (mean_y - mean_x @ W)

    shares = np.minimum(np.array(ms) * BITS / 8 / BYTES_A_KEPT_WEIGHT / Y.shape[1], 1)
    full, places = scores(W), np.argsort(np.argsort(-mean_y))
    return {
        "One against all": [full] * len(ms),
        "The same, pruned to equal bytes": [
            scores(W * (abs(W) > bar)) for bar in np.quantile(abs(W), 1 - shares)
        ],
        "The m commonest labels alone": [np.where(places < m, full, -1) for m in ms],
    }


def draw(numbers: Numbers) -> drawing.Pictures:
    titles = {"decoders": "each decoder, on Hadamard rows", "codes": "each code"}
    pictures = {}
    for name, title in titles.items():
        figure, axes = drawing.panels(1, 3, f"8,311 tags of CiteULike: {title}", size=(3.2, 3.6))
        for i, ax in enumerate(axes):
            own, others = (
                {label: np.array(x)[:, i] for label, x in numbers[part].items()}
                for part in (name, "baselines")
            )
            drawing.curves(ax, numbers["m"], {label: [x] for label, x in own.items()})
            drawing.baselines(ax, others, numbers["m"])
            drawing.log_axis(ax, numbers["m"], "Regressors, m")
            ax.set_title(f"Precision at {KS[i]}")
        drawing.shared_legend(figure, axes[0], 4)
        pictures[f"many_labels_{name}"] = figure
    return pictures
