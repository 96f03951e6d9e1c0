"""Fitting a model with given settings, to all the rows or with some held out."""

import contextlib
import functools
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import PRNGKeyArray

from jcs._src.metrics.ranked import propensities_of
from jcs._src.models.labels import ROUGH_RTOL, CompressedLabels, fit_compressed_labels
from jcs._src.models.sparse_labels import fit_sparse_labels
from jcs._src.status import Status, check
from jcs._src.tagging import methods
from jcs._src.tagging.calibration import Outcomes
from jcs._src.tagging.features import Features, are_counts
from jcs._src.tagging.measures import outcomes, without
from jcs._src.tagging.settings import BITS, Settings
from jcs._src.tagging.sparse_weights import SparseWeights
from jcs._src.tagging.tagger import scored

LABEL_POWER = 0.3  # rows with many labels would be most of the noise
MIXED = 16  # a factor in the penalty that halving may not cross, since precision is flat there
KEPT_MODELS = 4  # so that the best is still there after the trials that fail to beat it
SPARSE_RTOL = 0.03  # a closer fit ranks no better

Model = SparseWeights | CompressedLabels


class Training:
    """The rows to learn from, all of which have weight. X is a result of `as_input`."""

    def __init__(
        self, key: PRNGKeyArray, X: Any, Y: Any, weights: np.ndarray, names: list[str] | None
    ) -> None:
        self.key, self.is_text, self.Y, self.weights = key, isinstance(X, list), Y, weights
        self.are_counts = self.is_text or are_counts(X)
        self.raw = functools.cache(lambda prefix: Features.of(X, names, prefix))


class Trial:
    """Models that know nothing of the held-out rows, neither their words nor their labels.

    Those rows get a weight of zero, so that every trial and the last fit share their programs.
    """

    def __init__(self, data: Training, is_held: np.ndarray) -> None:
        self.data, self.is_held, self.weights = data, is_held, without(data.weights, is_held)
        self.Y = data.Y[~is_held]
        self.propensities = propensities_of(self.Y.sum(axis=0), self.Y.shape[0])
        # No cache refers back to the trial, whose arrays would then wait for the garbage collector.
        self._prepared = functools.lru_cache(2)(functools.partial(_prepare, data, is_held))
        self._code = functools.cache(functools.partial(methods.make_code, data.key, Y=self.Y))
        self._fitted: dict[Settings, Model] = {}

    def features(self, settings: Settings) -> tuple[Features, Any]:
        """Also what they make of every row."""
        return self._prepared(settings.features, settings.prefix)

    def model(self, settings: Settings) -> Model:
        fit = settings.but(tilt=None, decoder=None, threshold=None)
        model = self._fitted.pop(fit, None) or self._fit(fit)
        self._fitted = dict([*self._fitted.items(), (fit, model)][-KEPT_MODELS:])
        if isinstance(model, SparseWeights) and settings.tilt:
            return model.scaled(self.propensities**-settings.tilt)
        return model

    def outcomes(self, settings: Settings, depth: int) -> Outcomes:
        """Of ranking the held-out rows."""
        X = self.features(settings)[1][self.is_held]
        found = scored(self.model(settings), settings.decoder, X, depth)
        return outcomes(found, self.data.Y[self.is_held], self.data.weights[self.is_held])

    def usual_l2s(self, settings: Settings) -> list[float]:
        """Powers of two near twice the variance of a row, if float32 is wide enough for them.

        The second, for features in mixed units, takes all to be as small as most are.
        """
        X, shares = self.features(settings)[1], self.weights / self.weights.sum()
        with np.errstate(all="ignore"):
            X = X if isinstance(X, scipy.sparse.csr_array) else X - X[0]
            squares = shares @ (X * X)
            spreads = squares - (shares @ X) ** 2
            if not len(spreads := spreads[~(spreads <= 1e-12 * squares)]):
                return [1.0]
            whole, small = spreads.sum(), len(spreads) * np.quantile(spreads, 0.25)
            is_mixed = whole > MIXED * small and not self.data.are_counts
            sizes = 2 * np.array([whole, small] if is_mixed else [whole]) * self.data.weights.mean()
            return [float(2 ** np.round(np.log2(size))) for size in sizes if 1e-30 < size < 1e30]

    def _fit(self, settings: Settings) -> Model:
        X, Y, code = self.features(settings)[1], self.data.Y, settings.code
        if settings.method == "sparse" or code in methods.RANDOM_CODES:
            counts = Y.sum(axis=1)
            shares = np.maximum(counts, 1) ** -LABEL_POWER
            shares *= self.weights @ counts / (self.weights @ (shares * counts) or 1)
            values = (Y.data * shares.repeat(np.diff(Y.indptr))).astype(np.float32)
            Y = scipy.sparse.csr_array((values, Y.indices, Y.indptr), Y.shape)
        options: Any = {"l2": settings.l2, "intercept": True, "sample_weight": self.weights}
        if settings.method == "sparse":
            A = None if code == "none" else self._code(code, settings.m)
            model = fit_sparse_labels(X, Y, settings.k or 0, code=A, rtol=SPARSE_RTOL, **options)
            return SparseWeights.of(_usable(model))
        A = self._code(code, settings.m)
        model = _usable(fit_compressed_labels(X, Y, A, rtol=ROUGH_RTOL, **options))
        for enough in BITS[BITS.index(settings.bits or 32) : -1]:
            with contextlib.suppress(ValueError):  # so few bits would spoil the scores
                return model.quantize(enough)
        return model


def _prepare(data: Training, is_held: np.ndarray, kind: Any, prefix: int | None) -> Any:
    raw, X = data.raw(prefix or 0)
    features = raw.weighted_as(kind, X[~is_held])
    return features, features.weigh(X)


def _usable(model: Any) -> Any:
    return check(model) if int(model.status) >= Status.NONFINITE else model
