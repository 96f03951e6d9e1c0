"""The weights of a `SparseLabels` on the host: small to save, and ranking with no compilation."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.tagging.ranked import (
    Ranked,
    best_of,
    in_blocks,
    kth_highest,
    reaching,
    require_finite,
)

BLOCK_TERMS = 2**18
MAX_ROUNDING = 0.02  # of the best scores, as a share of their size


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SparseWeights:
    """A weight is its level times its feature's scale. The rest is as in `SparseLabels`."""

    labels: np.ndarray
    levels: np.ndarray
    scales: np.ndarray
    intercept: np.ndarray
    status: int
    origin: tuple[tuple[int, float], ...] | None

    @classmethod
    def of(cls, model: Any) -> "SparseWeights":
        labels, W, intercept = map(np.asarray, (model.labels, model.weights, model.intercept))
        if model.features is not None:
            rows = np.searchsorted(features := np.asarray(model.features), np.arange(model.width))
            rows = np.minimum(rows, len(features) - 1)
            labels, W = labels[rows], W[rows] * (features[rows] == np.arange(model.width))[:, None]
        labels, scales = labels.astype(np.min_scalar_type(len(intercept))), np.ones(len(W), W.dtype)
        return cls(labels, W, scales, intercept, int(model.status), model.origin)

    @property
    def weights(self) -> np.ndarray:
        return self.levels * self.scales[:, None]

    @property
    def bits(self) -> int:
        return 8 if self.levels.dtype == np.int8 else 32

    def scaled(self, factors: np.ndarray) -> "SparseWeights":
        """With each label's score times its factor."""
        factors = factors.astype(self.intercept.dtype)
        levels = self.levels * factors.take(self.labels, mode="clip")
        return dataclasses.replace(self, levels=levels, intercept=self.intercept * factors)

    def rounded(self, sample: Any) -> "SparseWeights":
        """With weights of 8 bits, unless they cancel so that the scores of these rows suffer."""
        scales = np.abs(self.weights).max(1) / 127
        levels = np.round(self.weights / np.where(scales > 0, scales, 1)[:, None]).astype(np.int8)
        small = dataclasses.replace(self, levels=levels, scales=scales)
        before, after = (each.rank(sample, 1).scores for each in (self, small))
        is_close = np.linalg.norm(after - before) <= MAX_ROUNDING * np.linalg.norm(before)
        return small if is_close else self

    def rank(self, X: Any, k: int) -> Ranked:
        """The k best labels for each row of a NumPy or CSR matrix."""
        if self.origin:
            from jcs._src.precision import shifted

            X = shifted(X, self.origin, "X")
        X = scipy.sparse.csr_array(X) if isinstance(X, np.ndarray) else X
        terms = (X.nnz // max(X.shape[0], 1) + 1) * self.labels.shape[1] + 16 * k
        size, labels = max(BLOCK_TERMS // terms, 1), len(self.intercept)
        with np.errstate(over="ignore", invalid="ignore"):
            return in_blocks(self._rank, X, k, labels, size, self.intercept.dtype)

    def of_label(self, label: int) -> tuple[np.ndarray, np.ndarray]:
        """The features that have a weight for a label, and those weights."""
        features, slots = np.nonzero(self.labels == label)
        return features, self.levels[features, slots] * self.scales[features]

    def _rank(self, X: Any, k: int, head: int = 0) -> Ranked:
        """Looks at the labels that a row touches, and at the `head` with the highest intercepts."""
        W, order, intercepts = self._by_intercept
        head = min(head or 8 << k.bit_length(), len(order))
        if X.indices.dtype != W.indices.dtype:  # or SciPy would convert those of W
            parts = X.data, X.indices.astype(W.indices.dtype), X.indptr.astype(W.indices.dtype)
            X = scipy.sparse.csr_array(parts, X.shape)
        sums = X @ W
        rows = np.arange(X.shape[0]).repeat(sums.indptr[1:] - sums.indptr[:-1])
        places = sums.indices
        require_finite(scores := (sums.data + intercepts.take(places)).astype(intercepts.dtype))
        # The best score in each of `head` groups of labels shows which few are worth sorting.
        groups, inside = rows * head + places % head, np.flatnonzero(places < head)
        first = intercepts[None, :head].repeat(X.shape[0], 0)
        first.put(groups[inside], scores[inside])
        scores[inside], highest = -np.inf, first.copy()
        np.maximum.at(highest.ravel(), groups, scores)
        bars = kth_highest(highest, k)
        good, kept = reaching(first, bars), np.flatnonzero(scores >= bars.take(rows))
        pairs = zip(good, (rows[kept], places[kept], scores[kept]), strict=True)
        rows, places, scores = map(np.concatenate, pairs)
        found = best_of(rows, order[places], scores, k)
        if head < len(order) and (unsure := found.scores[:, -1] < intercepts[head]).any():
            found.fill(unsure, self._rank(X[unsure], k, 8 * head))
        return found

    @functools.cached_property
    def _by_intercept(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """The weights as a CSR matrix, the label of each of its columns, and their intercepts."""
        order, (features, k) = np.argsort(-self.intercept, stable=True), self.labels.shape
        # Clipped, since SciPy trusts its indices. A label out of range has no weight.
        places = np.argsort(order).astype(np.int32).take(self.labels, mode="clip").ravel()
        dtype = scipy.sparse.get_index_dtype(maxval=len(places))
        starts = np.arange(0, features * k + 1, k, dtype=dtype)
        values = self.weights.ravel().astype(float)  # or SciPy would convert them for each X
        W = scipy.sparse.csr_array((values, places, starts), (features, len(order)))
        return W, order, self.intercept[order]
