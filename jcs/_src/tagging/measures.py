"""Holding rows out, and the means of the label metrics on the host, where nothing compiles."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.io.text import place_of_each, row_of_each
from jcs._src.tagging.calibration import Outcomes
from jcs._src.tagging.ranked import Ranked

MAX_HELD_OUT = 2500


def held_out(weights: np.ndarray, seed: Any) -> np.ndarray:
    """Marks a random fifth of the rows that have weight, but no more than an estimate needs."""
    return folds(weights, seed, 1)[0]


def folds(weights: np.ndarray, seed: Any, wanted: int) -> list[np.ndarray]:
    """`held_out`, and then other fifths until they hold so many rows together."""
    places, rows = np.full(len(weights), -1), np.count_nonzero(weights)
    places[weights > 0] = np.random.default_rng(seed).permutation(rows)
    size = min(rows // 5, MAX_HELD_OUT)
    count = min(5, -(-wanted // max(size, 1)))
    return [(i * size <= places) & (places < (i + 1) * size) for i in range(count)]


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


def joined(parts: Iterable[Outcomes]) -> Outcomes:
    """With empty places after the rows that have fewer."""
    scores, hits, *rest = zip(*parts, strict=True)
    room = [[(0, 0), (0, max(x.shape[1] for x in hits) - own.shape[1])] for own in hits]
    scores = [np.pad(*pair, constant_values=-np.inf) for pair in zip(scores, room, strict=True)]
    return Outcomes(*map(np.concatenate, (scores, [*map(np.pad, hits, room)], *rest)))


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


def micro_f1(seen: Outcomes, threshold: float = -np.inf) -> float:
    is_chosen = seen.scores > threshold
    hits, chosen = (seen.weights @ x.sum(1) for x in (seen.hits & is_chosen, is_chosen))
    return float(2 * hits / (chosen + seen.weights @ seen.sizes or 1))
