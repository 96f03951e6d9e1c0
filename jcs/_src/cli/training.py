"""Fitting a model to a training set, and choosing its settings on rows that are held out."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.cli import methods
from jcs._src.cli.features import are_counts, inverse_frequencies, prepared
from jcs._src.cli.task import held_out
from jcs._src.models.labels import CompressedLabels, depth_for, fit_compressed_labels
from jcs._src.models.ridge import fit_ridge
from jcs._src.recovery.ranking import Ranking, best_first

RTOL = 0.02  # a closer fit ranks no better
LABEL_POWER = 0.3  # rows with many labels would be most of the noise in a random code
FEW_LABELS = 1024  # up to here, compression saves little
PROBED_LABELS = 128  # the commonest, on which the features and l2 are chosen
SIZES = (128, 256, 512, 1024, 2048, 4096)
WORTH_DOUBLING = 1.05  # the gain in precision for which m doubles
WORTH_AMP = 1.02  # and that for which the slower decoder is used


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
        self.X, self.Y, self.tell = X, scipy.sparse.csr_array(Y, dtype=np.float32), tell
        self.weights = np.ones(X.shape[0]) if weights is None else weights
        self.is_held, self.idf = held_out(X.shape[0], seed), inverse_frequencies(X)
        self.features = functools.lru_cache(1)(lambda name: prepared(X, name, self.idf))
        self.has_tried = False  # whether any setting has been chosen by trial
        self.estimate = functools.cache(self._estimate)
        self._trial = functools.lru_cache(1)(lambda s: self.fit(s, ~self.is_held))

    def fit(self, settings: Settings, is_used: Any = True) -> CompressedLabels:
        features, l2, code, m, _, bits, seed = dataclasses.astuple(settings)
        Y = self.Y
        if code in methods.RANDOM_CODES:
            counts = Y.sum(axis=1)
            shares = np.maximum(counts, 1) ** -LABEL_POWER
            Y = scipy.sparse.diags_array(shares * counts.sum() / max(shares @ counts, 1)) @ Y
        A = methods.make_code(code, m, Y, seed)
        model = fit_compressed_labels(self.features(features), Y, A, **self._options(l2, is_used))
        methods.status_notes(model, "fits")
        return model if bits == 32 else model.quantize(bits)

    def choose(self, given: Settings) -> Settings:
        labels = self.Y.shape[1]
        methods.require_size(given.code, given.m, labels)
        is_plain = labels <= FEW_LABELS and not (given.m or given.decoder)
        code = given.code or ("none" if is_plain else methods.usual_code(given.decoder))
        is_random = code in methods.RANDOM_CODES
        sizes = [m for m in SIZES if 2 * m <= labels] or [max(labels // 2, min(labels, 32))]
        sizes = [labels] if code == "none" else [given.m] if given.m else sizes
        if given.m:  # If the code refuses it, that should be told before any long work.
            methods.make_code(code, given.m, self.Y, given.seed)
        best = Settings(
            *self._choose_regression(given),
            code,
            sizes[0],
            given.decoder or methods.usual_decoder(code),
            given.bits or (4 if is_random else 8),
            given.seed,
        )
        best = self._climb(best, "m", sizes[1:], WORTH_DOUBLING)
        may_use_amp = is_random and not given.decoder
        return self._climb(best, "decoder", ["amp"] * may_use_amp, WORTH_AMP)

    def _climb(self, best: Settings, name: str, values: Iterable[Any], worth: float) -> Settings:
        """Takes each value in turn, for as long as it raises precision@3 by this factor."""
        for value in values if self.is_held.any() else ():
            trial = dataclasses.replace(best, **{name: value})
            if self.estimate(best)[3] * worth >= self.estimate(trial)[3]:
                break
            best = trial
        return best

    def _estimate(self, settings: Settings) -> dict[int, float]:
        assert settings.decoder
        model = self._trial(dataclasses.replace(settings, decoder=None))
        X = self.features(settings.features)[self.is_held]
        ranking, _ = ranked(model, settings.decoder, X, 5)
        found = {k: self._precision(np.asarray(ranking.labels), k) for k in (1, 3, 5)}
        self.tell(f"m={settings.m}, {settings.decoder}: P@3 {found[3]:.3f} on held-out rows")
        return found

    def _choose_regression(self, given: Settings) -> tuple[str, float]:
        """The features and the l2 with which one-against-all does best on the commonest labels."""
        probed = np.argsort(-self.Y.sum(axis=0), kind="stable")[:PROBED_LABELS]
        names = [given.features] if given.features else ["tfidf"] * are_counts(self.X) + ["unit"]

        @functools.cache
        def score(name: str, l2: float) -> float:
            X = self.features(name)
            model = fit_ridge(X, self.Y[:, probed], **self._options(l2, ~self.is_held))
            scores = np.asarray(model.predict(X[self.is_held]))
            found = self._precision(probed[np.argsort(-scores, axis=1)[:, :3]], 3)
            self.tell(
                f"{name} features, l2={l2:g}: P@3 {found:.3f} on the {len(probed)} top labels"
            )
            return found

        X = self.features(names[0])
        squares = (X * X).sum(axis=1)
        usual = np.average(squares, weights=self.weights) * self.weights.mean()
        l2 = float(f"{usual or 1:.1g}") if given.l2 is None else given.l2
        if not self.is_held.any():
            return names[0], l2
        name = names[0] if len(names) == 1 else max(names, key=lambda name: score(name, l2))
        for factor in (2, 0.5) if given.l2 is None else ():
            while score(name, l2) < score(name, factor * l2):
                l2 *= factor
        return name, l2

    def _options(self, l2: float, is_used: Any) -> dict[str, Any]:
        return {"l2": l2, "intercept": True, "sample_weight": self.weights * is_used, "rtol": RTOL}

    def _precision(self, labels: np.ndarray, k: int) -> float:
        """On the host, since each trial would compile the metric for its own shapes."""
        self.has_tried = True
        truth, top = self.Y[self.is_held], labels[:, :k]
        rows, places = np.nonzero(top < truth.shape[1])
        return float(np.sum(truth[rows, top[rows, places]])) / (len(top) * k) if len(rows) else 0.0
