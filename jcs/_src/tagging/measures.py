"""Holding rows out, and the means of the label metrics on the host, where nothing compiles."""

from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.io.text import place_of_each, row_of_each
from jcs._src.tagging.calibration import Outcomes
from jcs._src.tagging.ranked import Ranked

MAX_HELD_OUT = 2500


def held_out(weights: np.ndarray, seed: Any, fold: int = 0) -> np.ndarray:
    """Marks one of five random parts of the rows that have weight, no larger than is needed."""
    is_held, rows = weights > 0, np.count_nonzero(weights)
    places, size = np.random.default_rng(seed).permutation(rows), min(rows // 5, MAX_HELD_OUT)
    is_held[weights > 0] = (fold * size <= places) & (places < (fold + 1) * size)
    return is_held


def without(weights: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """The other rows weigh as much as all did, so that a penalty shrinks the scores alike."""
    return weights * ~is_held * (weights.sum() / weights[~is_held].sum())


def outcomes(found: Ranked, Y: Any, weights: np.ndarray) -> Outcomes:
    """Y is a CSR matrix of 0 and 1, which may have more labels than the model."""
    rows, labels = Y.nonzero()
    width, sizes = Y.shape[1] + 1, np.bincount(rows, minlength=Y.shape[0])
    true = np.sort(np.append(rows.astype(np.int64) * width + labels, Y.shape[0] * width))
    given = np.arange(Y.shape[0])[:, None] * width + found.labels
    hits = true[np.searchsorted(true, given)] == given
    return Outcomes(found.scores, hits & (found.scores > -np.inf), weights, sizes)


def precision(seen: Outcomes, k: int) -> float:
    return float(np.average(seen.hits[:, :k].sum(1), weights=seen.weights)) / k


def recall(seen: Outcomes, k: int) -> float:
    shares = seen.hits[:, :k].sum(1) / np.maximum(seen.sizes, 1)
    return float(np.average(shares, weights=seen.weights))


def ndcg(seen: Outcomes, k: int) -> float:
    worth, hits = 1 / np.log2(2 + np.arange(k)), seen.hits[:, :k]
    best = np.cumsum(worth)[np.clip(seen.sizes, 1, k) - 1]
    return float(np.average(hits @ worth[: hits.shape[1]] / best, weights=seen.weights))


def propensity_precision(found: Ranked, Y: Any, seen: Outcomes, chances: Any, k: int) -> float:
    gains = seen.hits[:, :k] / chances.take(found.labels[:, :k], mode="clip")
    Y = scipy.sparse.csr_array(Y != 0)
    rows, worth = row_of_each(seen.sizes), 1 / chances[Y.indices]
    best = worth[np.lexsort((-worth, rows))] * (place_of_each(seen.sizes) < k)
    return float(seen.weights @ gains.sum(1) / (seen.weights[rows] @ best or 1))


def micro_f1(seen: Outcomes) -> float:
    """Of the places that are filled."""
    hits, chosen = (seen.weights @ x.sum(1) for x in (seen.hits, seen.scores > -np.inf))
    return float(2 * hits / (chosen + seen.weights @ seen.sizes or 1))
