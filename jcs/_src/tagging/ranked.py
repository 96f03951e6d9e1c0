"""Rankings in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FIRST_DEPTH = 10


class Ranked(NamedTuple):
    """A `Ranking`, with the status of each row's decoding."""

    labels: np.ndarray
    scores: np.ndarray
    status: np.ndarray

    @classmethod
    def empty(cls, rows: int, k: int, labels: int, dtype: Any) -> "Ranked":
        places = np.full((rows, k), labels, np.int32), np.full((rows, k), -np.inf, dtype)
        return cls(*places, np.zeros(rows, np.int32))

    def fill(self, rows: Any, part: "Ranked") -> None:
        places = rows, slice(part.labels.shape[1])
        self.labels[places], self.scores[places], self.status[rows] = part


Ranker = Callable[[Any, int], Ranked]


def in_blocks(rank: Ranker, X: Any, k: int, labels: int, size: int, dtype: Any) -> Ranked:
    """`rank(X, k)`, for any k and any number of rows, of which it gets `size` at a time."""
    if 0 < X.shape[0] <= size and k <= labels:
        return rank(X, k)
    found = Ranked.empty(X.shape[0], k, labels, dtype)
    for rows in (slice(start, start + size) for start in range(0, X.shape[0], size)):
        found.fill(rows, rank(X[rows], min(k, labels)))
    return found


def down_to(bar: float, rank: Ranker, X: Any, labels: int, most: int) -> Ranked:
    """Up to `most` places, to hold every score that reaches `bar`. Few rows need many."""
    found = rank(X, min(FIRST_DEPTH, most))
    while (depth := found.labels.shape[1]) < most:
        if not len(rows := np.flatnonzero(found.scores[:, -1] >= bar)):
            break
        deeper = Ranked.empty(X.shape[0], min(4 * depth, most), labels, found.scores.dtype)
        deeper.fill(slice(None), found)
        deeper.fill(rows, rank(X[rows], deeper.labels.shape[1]))
        found = deeper
    return found


def kth_highest(scores: np.ndarray, k: int) -> np.ndarray:
    return np.partition(scores, -k)[:, -k]


def reaching(scores: np.ndarray, bars: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the scores that reach the bar of their row."""
    found = np.flatnonzero(scores >= bars[:, None])
    return *np.divmod(found, scores.shape[1]), scores.take(found)


def best_of(rows: np.ndarray, labels: np.ndarray, scores: np.ndarray, k: int) -> Ranked:
    """From at least k candidates for every row, with ties to the lowest label."""
    counts = np.bincount(rows)
    top = np.lexsort((labels, -scores, rows))[(counts.cumsum() - counts)[:, None] + np.arange(k)]
    return Ranked(labels[top].astype(np.int32), scores[top], np.zeros(len(top), np.int32))


def require_finite(scores: np.ndarray) -> None:
    if not np.isfinite(scores).all():
        raise ValueError("X is so large that the scores overflowed. Rescale it.")
