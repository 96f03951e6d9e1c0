"""From scores to probabilities, and the threshold on them, both learned on held-out rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

# With no evidence, a least-squares score of ½ is an even chance, and one of 1 is nearly sure.
PRIOR_SLOPE = 8
PRIOR_WEIGHT, SMOOTHING = 0.03, 1.0
KNOTS = 5  # from the quantiles of all scores, and as many from those of the best of each row
USUAL_THRESHOLD = 0.5


class Outcomes(NamedTuple):
    """The scores of ranked rows, and which were right; each row's weight, and its true labels."""

    scores: np.ndarray
    hits: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """The log-odds of a tag are a rising broken line in its score, plus terms for its context.

    Attributes:
        knots: The scores at which the line bends. Beyond them it is flat.
        heights: Its values there.
        effects: The factors of the terms of `_context`.
    """

    knots: np.ndarray
    heights: np.ndarray
    effects: np.ndarray

    @classmethod
    def of(cls, seen: Outcomes) -> "Calibration":
        """By penalised logistic regression (Platt 1999), with Newton's method."""
        is_filled = seen.scores > -np.inf
        scores = np.where(is_filled, seen.scores, 0).astype(float)
        knots, x = _knots(scores[is_filled], scores[:, :1][is_filled[:, :1]]), scores[is_filled]
        hats = [np.interp(x, knots, corner) for corner in np.eye(len(knots))]
        context = [np.broadcast_to(term, scores.shape)[is_filled] for term in _context(scores)]
        A, hits = np.stack(hats + context, 1), seen.hits[is_filled]
        shares = seen.weights / seen.weights.mean()
        weights = np.broadcast_to(shares[:, None], scores.shape)[is_filled]
        prior = np.append(PRIOR_SLOPE * (np.clip(knots, -1, 2) - 0.5), np.zeros(len(context)))
        steps = np.diff(np.eye(len(knots), len(prior)), axis=0)
        own = np.where(np.arange(len(prior)) < len(knots), PRIOR_WEIGHT, SMOOTHING)
        penalty = np.diag(own) + SMOOTHING * steps.T @ steps
        w = prior
        for _ in range(50):
            chances = _sigmoid(A @ w)
            slope = A.T @ (weights * (chances - hits)) + penalty @ (w - prior)
            curvature = (A.T * (weights * chances * (1 - chances))) @ A + penalty
            step = np.linalg.solve(curvature, slope)
            w = w - step / max(size := np.abs(step).max(), 1)
            if size < 1e-4:
                break
        return cls(knots, np.maximum.accumulate(w[: len(knots)]), w[len(knots) :])

    @classmethod
    def assumed(cls, even: float) -> "Calibration":
        """With no evidence but the score that is an even chance."""
        knots = np.array([-2.0, 4.0])
        effects = np.zeros(len(_context(np.zeros((1, 1)))))
        return cls(knots * max(even, 1e-30), PRIOR_SLOPE / 2 * (knots - 1), effects)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """For rows of scores, best first. Chances never rise along a row, and −∞ stays."""
        is_filled = scores > -np.inf
        filled = np.where(is_filled, scores, 0)
        odds = np.interp(filled, self.knots, self.heights)
        for effect, term in zip(self.effects, _context(filled), strict=True):
            odds += effect * term
        chances = _sigmoid(np.minimum.accumulate(odds, 1))
        return np.where(is_filled, chances, -np.inf).astype(np.float32)


def best_threshold(seen: Outcomes) -> float:
    """Halfway between two scores, where micro-F1 is greatest. With no hit, nothing is learned."""
    order = np.argsort(-seen.scores, None, stable=True)[: (seen.scores > -np.inf).sum()]
    scores, weights = seen.scores.ravel()[order], seen.weights[order // seen.scores.shape[1]]
    hits = np.cumsum(weights * seen.hits.ravel()[order])
    if not hits.any():
        return USUAL_THRESHOLD
    below = np.append(scores[1:], min(scores[-1] / 2, scores[-1] - 1e-6))
    f1 = np.where(scores > below, hits / (np.cumsum(weights) + seen.weights @ seen.sizes), 0)
    return (float(scores[f1.argmax()]) + float(below[f1.argmax()])) / 2


def _context(scores: np.ndarray) -> list[np.ndarray]:
    """A tag's place, and its score as a share of the first's. The first has a line of its own."""
    places, top = np.arange(scores.shape[1]), np.maximum(scores[:, :1], 1e-30)
    positive, is_first = np.maximum(scores, 0), places == 0
    return [np.log1p(places), positive / top - 1, is_first, is_first * np.minimum(positive, 1)]


def _knots(scores: np.ndarray, best: np.ndarray) -> np.ndarray:
    ends = [-1.0, 0.5, 1.0, 2.0]
    if not len(best):  # as when nothing is decoded
        return np.array(ends)
    shares = np.linspace(0, 0.98, KNOTS)
    return np.unique([*ends, *np.quantile(scores, shares), *np.quantile(best, shares)])


def _sigmoid(odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.maximum(odds, -80)))
