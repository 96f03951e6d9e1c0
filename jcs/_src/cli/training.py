"""Fitting a model to a training set, and choosing its settings on rows that are held out."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.cli import methods
from jcs._src.cli.features import are_counts, inverse_frequencies, prepared
from jcs._src.cli.task import held_out
from jcs._src.metrics.ranked import precision_at_k
from jcs._src.models.labels import FEW_LABELS, CompressedLabels, depth_for, fit_compressed_labels
from jcs._src.recovery.core.ranking import Ranking, best_first

RTOL = 0.02  # a closer fit ranks no better
LABEL_POWER = 0.3  # rows with many labels would be most of the noise in a random code
BITS = (2, 4, 8, 32)
SIZES = (256, 512, 1024, 2048, 4096)

# The factors by which a change must raise the sum of precision@1, 3 and 5.
WORTH_ANY = 1.001
WORTH_AMP = 1.01  # since it is far slower than OMP
WORTH_DOUBLING = 1.03  # of m, and so of the model


@dataclasses.dataclass(frozen=True)
class Settings:
    """None stands for what is yet to be chosen."""

    features: str | None = None
    l2: float | None = None
    code: str | None = None
    m: int | None = None
    decoder: str | None = None
    bits: int | None = None
    seed: int = 0


def ranked(model: CompressedLabels, decoder: str, X: Any, k: int) -> tuple[Ranking, list[str]]:
    """`model.rank`, with notes on any status."""
    found = model.predict(X, depth_for(k, model.code), decoder=methods.DECODERS[decoder])
    return best_first(found, k), methods.status_notes(found, "decoded rows")


class Trainer:
    """Held-out rows get a weight of zero, so that trials and the last fit share their programs."""

    def __init__(
        self, X: Any, Y: Any, weights: np.ndarray | None, seed: int, tell: Callable[[str], None]
    ) -> None:
        self.X, self.tell = X, tell
        self.Y: Any = scipy.sparse.csr_array(Y, dtype=np.float32)
        self.weights = np.ones(X.shape[0]) if weights is None else weights
        self.is_held, self.idf = held_out(self.weights, seed), inverse_frequencies(X)
        self.estimates: dict[Settings, dict[int, float]] = {}
        self._features = functools.lru_cache(1)(lambda name: prepared(X, name, self.idf))
        self._code = functools.cache(lambda name, m: methods.make_code(name, m, self.Y, seed))
        self._trial = functools.lru_cache(1)(lambda settings: self.fit(settings, ~self.is_held))

    def fit(self, settings: Settings, is_used: Any = True) -> CompressedLabels:
        features, l2, code, m, _, bits, _ = dataclasses.astuple(settings)
        X, Y, weights = self._features(features), self.Y, self.weights * is_used
        if code in methods.RANDOM_CODES:
            counts = Y.sum(axis=1)
            shares = np.maximum(counts, 1) ** -LABEL_POWER
            Y = scipy.sparse.diags_array(shares * counts.sum() / max(shares @ counts, 1)) @ Y
        model = fit_compressed_labels(
            X, Y, self._code(code, m), l2=l2, intercept=True, sample_weight=weights, rtol=RTOL
        )
        methods.status_notes(model, "fits")
        for enough in BITS[BITS.index(bits) : -1]:
            with contextlib.suppress(ValueError):  # so few bits would spoil the scores
                return model.quantize(enough)
        return model

    def choose(self, given: Settings) -> Settings:
        """Changes one of the settings that were not given at a time, while that pays."""
        labels = self.Y.shape[1]
        methods.require_size(given.code, given.m, labels)
        is_plain = labels <= FEW_LABELS and not (given.m or given.decoder)
        code = given.code or ("none" if is_plain else methods.usual_code(given.decoder))
        is_random = code in methods.RANDOM_CODES
        sizes = [m for m in SIZES if 2 * m <= labels] or [max(labels // 2, min(labels, 32))]
        sizes = [labels] if code == "none" else [given.m] if given.m else sizes
        usual = ["tfidf", "unit"] if are_counts(self.X) else ["unit", "raw"]
        kinds = [given.features] if given.features else usual
        scales = {kind: scale for kind in kinds if (scale := self._usual_l2(kind))}
        if kinds[0] not in scales:
            raise ValueError("The features or the row weights are too large or small for float32.")
        best = Settings(
            kinds[0],
            scales[kinds[0]] if given.l2 is None else given.l2,
            code,
            sizes[0],
            given.decoder or methods.usual_decoder(code),
            given.bits or (4 if is_random else 8),
            given.seed,
        )

        def with_best_l2(best: Settings) -> Settings:
            for factor in (2, 0.5) if given.l2 is None else ():
                assert best.l2
                best = self._climb(best, [{"l2": best.l2 * factor**i} for i in range(1, 20)])
            return best

        best = with_best_l2(best)
        for kind in list(scales)[1:]:
            assert best.l2 is not None
            ratio = scales[kind] / scales[kinds[0]] if given.l2 is None else 1
            best = with_best_l2(self._climb(best, [{"features": kind, "l2": best.l2 * ratio}]))
        best = with_best_l2(self._climb(best, [{"m": m} for m in sizes[1:]], WORTH_DOUBLING))
        may_use_amp = is_random and not given.decoder
        return self._climb(best, [{"decoder": "amp"}], WORTH_AMP) if may_use_amp else best

    def estimate(self, settings: Settings) -> dict[int, float]:
        """Precision@1, 3 and 5 on the held-out rows, of a model of the others."""
        if settings not in self.estimates:
            assert settings.decoder
            model = self._trial(dataclasses.replace(settings, decoder=None))
            X, truth = self._features(settings.features)[self.is_held], self.Y[self.is_held]
            ranking, weights = ranked(model, settings.decoder, X, 5)[0], self.weights[self.is_held]
            self.estimates[settings] = found = {
                k: float(np.average(precision_at_k(truth, ranking, k, max_k=5), weights=weights))
                for k in (1, 3, 5)
            }
            tried = "{features}, l2={l2:g}, m={m}, {decoder}".format(**vars(settings))
            self.tell(f"{tried}: " + ", ".join(f"P@{k} {x:.3f}" for k, x in found.items()))
        return self.estimates[settings]

    def _climb(self, best: Settings, changes: list[Any], worth: float = WORTH_ANY) -> Settings:
        """Makes each change in turn, until one gains too little."""
        for change in changes if self.is_held.any() else ():
            trial = dataclasses.replace(best, **change)
            old, new = (sum(self.estimate(settings).values()) for settings in (best, trial))
            if new <= worth * old:
                break
            best = trial
        return best

    def _usual_l2(self, features: str) -> float | None:
        """A power of two near twice the variance of a row, unless float32 is too narrow for it."""
        with np.errstate(all="ignore"):
            size = 2 * _spread(self._features(features), self.weights) * self.weights.mean() or 1
            return float(2 ** np.round(np.log2(size))) if 1e-30 < size < 1e30 else None


def _spread(X: Any, weights: np.ndarray) -> float:
    """The mean squared distance from the mean row, or 0 if that is rounding error."""
    shares = weights / weights.sum()
    mean, squares = shares @ X, shares @ (X * X).sum(axis=1)
    spread = squares - mean @ mean
    return 0 if spread < 1e-12 * squares else spread
