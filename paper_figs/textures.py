"""Calderbank and Jafarpour (2012): Brodatz textures through a Delsarte-Goethals frame."""

import functools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import repeat
from paper_figs.files import Numbers

CLASSES = ["Horizontal", "Vertical", "Other"]
SIDE, TRAIN = 128, 56
# The only table that fits the paper's counts. Rows: the data domain; columns: compressed.
PUBLISHED = [[11, 0, 3], [0, 15, 3], [1, 0, 22]]


def compute(quick: bool) -> Numbers:
    scans = jcs.data.fetch("brodatz").X
    images = scans.reshape(-1, SIDE, 5, SIDE, 5).mean(axis=(2, 4), dtype=np.float32)
    images = (images - images.mean(axis=(1, 2), keepdims=True)).reshape(len(images), -1)
    details = abs(np.asarray(images @ jcs.wavelet((SIDE, SIDE), levels=7)))
    y = label(details)
    X, pixels = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (details, images))
    trial = functools.partial(one_split, X=X, pixels=pixels, y=y)
    return {"class sizes": np.bincount(y)} | repeat(trial, 2 if quick else 20, "textures")


def label(details: np.ndarray) -> np.ndarray:
    """The class of each image, by whether its Haar details favour a direction by over e^⅛."""
    level = np.ceil(np.log2(np.arange(SIDE) + 1))
    is_top_minus_bottom = level[:, None] > level[None, :]
    h, v = details @ is_top_minus_bottom.ravel(), details @ is_top_minus_bottom.T.ravel()
    return np.select([np.log(h / v) > 1 / 8, np.log(h / v) < -1 / 8], [0, 1], 2)


def one_split(key: PRNGKeyArray, X: np.ndarray, pixels: np.ndarray, y: np.ndarray) -> Numbers:
    key_split, key_signs = jax.random.split(key)
    train, test = np.split(np.asarray(jax.random.permutation(key_split, len(y))), [TRAIN])
    frame = jcs.delsarte_goethals(4096, SIDE**2, dtype=np.float32)
    frames = {"Frame, signs": frame @ jcs.random_signs(key_signs, SIDE**2), "Frame alone": frame}
    domains = {"Data": X} | {name: np.asarray(X @ A.T) for name, A in frames.items()}
    answers = {
        name: np.asarray(
            jcs.check(jcs.fit_svm(Z[train], y[train], C=1000 / TRAIN)).predict(Z[test])
        )
        for name, Z in (domains | {"Raw pixels": pixels}).items()
    }
    answers['Always "other"'] = np.full(len(test), 2)
    one_hot = np.eye(3, dtype=int)
    return {
        "error": {name: np.mean(answer != y[test]) for name, answer in answers.items()},
        "disagreement": {name: np.mean(answers[name] != answers["Data"]) for name in frames},
        "distortion": {n: jcs.theory.distortion(A, X).inner_products for n, A in frames.items()},
        "confusion": one_hot[answers["Data"]].T @ one_hot[answers["Frame, signs"]],
    }


def draw(numbers: Numbers) -> drawing.Pictures:
    title = "Rule-labelled Brodatz textures, from 2048 complex measurements of 16,384 coefficients"
    figure, (bars, *tables) = drawing.panels(1, 3, title, width_ratios=[1.4, 1, 1])
    measures = {"error": "Test error", "disagreement": "Disagreement with Data"}
    for i, (measure, name) in enumerate(measures.items()):
        values = np.array(list(numbers[measure].values()))
        places = [list(numbers["error"]).index(row) + 0.36 * i for row in numbers[measure]]
        look = {"color": drawing.COLOURS[i], "label": name}
        bars.barh(places, values.mean(1), 0.36, xerr=values.std(1, ddof=1), **look)
    bars.set_yticks(range(len(numbers["error"])), numbers["error"])
    bars.set(xlabel="Share of the 55 test images", ylim=(4.5, -1.5))
    drawing.legend(bars, loc="upper right")
    counts = {"Ours, mean over splits": np.mean(numbers["confusion"], 0), "Published": PUBLISHED}
    for ax, (name, table) in zip(tables, counts.items(), strict=True):
        ax.imshow(table, cmap="Blues", vmin=0, vmax=50)
        for (row, column), count in np.ndenumerate(table):
            ax.text(column, row, f"{round(count, 1):g}", ha="center", va="center")
        ax.set_xticks(range(3), CLASSES, fontsize=9)
        ax.set_yticks(range(3), CLASSES, fontsize=9, rotation=90, va="center")
        ax.set(title=name, xlabel="Compressed SVM", ylabel="SVM on the data")
    return {"textures": figure}
