"""Gong, Yuan and Bao (2021): nearest neighbours in an embedding learned from a sketch."""

import functools
from typing import Any

import numpy as np
import scipy.sparse.linalg
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import repeat, stack
from paper_figs.files import Numbers

MS = [64, 128, 256, 512, 1024]
NEAR_P = [64, 128, 256, 384, 512, 704, 1024]
SKETCHES = {"Gaussian": jcs.gaussian, "Walsh-Hadamard": jcs.srht}
VOTES = (3, 5, 6)
SVM_RTOL = 0.01
PUBLISHED_F1 = {"Gaussian": [0.0475, 0.0446, 0.0659], "Walsh-Hadamard": [0.0539, 0.0817, 0.0902]}


def load(name: str, quick: bool) -> tuple[jcs.data.Dataset, jcs.data.Dataset]:
    """The training rows and at most 1000 test rows, in float32."""
    if name == "rcv1subset1":
        data = jcs.data.fetch(name)
        train, test = data.rows(0, 2000), data.rows(2000, 3000)
    else:
        train, test = (jcs.data.fetch(name, split=split) for split in ("train", "test"))
    train, test = train.rows(0, 128 if quick else None), test.rows(0, 50 if quick else 1000)
    # A feature that training never saw gets no weight, and reorders no query's neighbours.
    seen = np.unique(train.X.indices)

    def prepared(part: jcs.data.Dataset) -> jcs.data.Dataset:
        X = part.X
        if name == "bibtex":  # to unit rows, which the other text set has already
            X = (X / scipy.sparse.linalg.norm(X, axis=1)[:, None]).tocsr()
        return jcs.data.Dataset(X[:, seen].astype(np.float32), part.Y.astype(np.float32).toarray())

    return prepared(train), prepared(test)


def compute(quick: bool) -> Numbers:
    if quick:
        return {"corel5k": experiment("corel5k", [16, 64], 2, quick)}
    sizes = {"corel5k": (NEAR_P, 3), "bibtex": (MS[::2], 2), "rcv1subset1": (MS[::2], 2)}
    return {name: experiment(name, ms, draws, quick) for name, (ms, draws) in sizes.items()}


def experiment(name: str, ms: list[int], draws: int, quick: bool) -> Numbers:
    train, test = load(name, quick)
    methods = {label: (family, 0.0) for label, family in SKETCHES.items()}
    if name == "corel5k":
        methods["Walsh-Hadamard, l2 = 10"] = jcs.srht, 10.0

    def sketched(key: PRNGKeyArray | None, family: Any, l2: float, m: int) -> Numbers:
        sketch = None if key is None else family(key, m, len(train.Y), max_m=max(ms))
        model = jcs.check(jcs.fit_sketched_knn(train.X, train.Y, sketch, l2=l2))
        loss = np.square(np.asarray(model.points) - train.Y).sum()
        return voted(test.Y, model.scores(test.X)) | {"regression loss": loss}

    def one_draw(key: PRNGKeyArray) -> Numbers:
        run = functools.partial(sketched, key)
        return {label: stack([run(*how, m) for m in ms]) for label, how in methods.items()}

    svms = jcs.check(jcs.fit_svm(train.X, train.Y, C=1.0, rtol=SVM_RTOL))
    neighbors, _ = jcs.nearest(train.X.toarray(), test.X.toarray(), 10)
    baselines = {
        "Per-label SVMs": measures(test.Y, svms.decision_function(test.X) > 0),
        "Plain kNN": voted(test.Y, train.Y[np.asarray(neighbors)].mean(axis=1)),
        "No labels": measures(test.Y, np.zeros(test.Y.shape, bool)),
    }
    if name == "corel5k":
        baselines["No sketch"] = sketched(None, None, 0.0, 0)
    sketches = repeat(one_draw, draws, name)
    return {"p": train.X.shape[1], "m": ms, "baselines": baselines, "sketches": sketches}


def measures(Y: np.ndarray, predicted: Any) -> Numbers:
    return {
        "Hamming loss": jcs.metrics.hamming_loss(Y, predicted).mean(),
        "F1": jcs.metrics.example_f1(Y, predicted).mean(),
    }


def voted(Y: np.ndarray, shares: Any) -> Numbers:
    """The measures when 5 of the 10 neighbours carry a label, and F1 under other rules."""
    by_rule = {votes: measures(Y, np.rint(10 * np.asarray(shares)) >= votes) for votes in VOTES}
    return by_rule[5] | {f"F1, {votes} votes": by_rule[votes]["F1"] for votes in (3, 6)}


def draw(numbers: Numbers) -> drawing.Pictures:
    figure, axes = drawing.panels(2, 3, "Sketch and kNN", size=(3.5, 2.6))
    for column, (name, found) in zip(axes.T, numbers.items(), strict=False):
        for ax, measure in zip(column, ["Hamming loss", "F1"], strict=True):
            against_m(ax, found, measure, list(SKETCHES))
        column[0].set_title(f"{name}, p = {found['p']}")
    drawing.shared_legend(figure, axes[0, 0], 6)
    return {"sketched_knn": figure, "sketched_knn_collapse": collapse(numbers["corel5k"])}


def collapse(found: Numbers) -> Any:
    title = "corel5k: the collapse near m = p, and ridge"
    figure, (left, right) = drawing.panels(1, 2, title, size=(4.6, 3.3))
    least = found["baselines"]["No sketch"]["regression loss"]
    excess = {name: np.array(x["regression loss"]) / least for name, x in found["sketches"].items()}
    drawing.curves(left, found["m"], excess)
    drawing.log_axis(left, MS, "Sketch rows m")
    left.set(yscale="log", ylabel="‖XV − Y‖² over its least value")
    left.set_yticks([1, 2, 5, 10, 20, 50], [1, 2, 5, 10, 20, 50])
    left.set_yticks([], minor=True)
    drawing.curves(right, found["m"], {name: x["F1"] for name, x in found["sketches"].items()})
    for style, (name, published) in enumerate(PUBLISHED_F1.items()):
        look = {"color": drawing.COLOURS[style], "markerfacecolor": "none", "markersize": 8}
        right.plot(MS[2:], published, drawing.MARKERS[style], label=f"{name}, published", **look)
    drawing.log_axis(right, MS, "Sketch rows m")
    right.set_ylabel("F1")
    for ax in left, right:
        ax.axvline(found["p"], color="grey", linewidth=0.8, label="m = p")
    drawing.shared_legend(figure, right, 3)
    return figure


def against_m(ax: Any, found: Numbers, measure: str, names: list[str]) -> None:
    drawing.curves(ax, found["m"], {name: found["sketches"][name][measure] for name in names})
    drawing.baselines(ax, {name: x[measure] for name, x in found["baselines"].items()})
    drawing.log_axis(ax, MS, "Sketch rows m")
    ax.set_ylabel(measure)
