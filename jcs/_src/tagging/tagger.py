"""The `Tagger`. With sparse weights it needs no JAX, so that is imported only where it is used."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from jcs._src.host import static_int
from jcs._src.io.dataset import Dataset
from jcs._src.tagging.calibration import Calibration
from jcs._src.tagging.features import Features
from jcs._src.tagging.ranked import Ranked, down_to
from jcs._src.tagging.settings import checked
from jcs._src.tagging.sparse_weights import SparseWeights

if TYPE_CHECKING:
    from jcs._src.models.labels import CompressedLabels
    from jcs._src.models.sparse_labels import SparseLabels
    from jcs._src.recovery.core.ranking import Ranking

BLOCK_ROWS = 2**13  # whose sets are found together, with room for the longest


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tagger:
    """Tags texts or rows like those that `fit_tagger` was given. `jcs fit` saves one.

    It works on the host, and gives NumPy arrays and lists. Under `jit`, use its `model`.

    Attributes:
        settings: What was given or chosen. Passed to `fit_tagger`, they fit this tagger again.
        label_names: The tag that each label stands for.
        held_out: The number of held-out `"rows"`, and their `"precision"` at 1, 3 and 5.
        propensities: The `label_propensities` of the training rows.
        features: `features(X)` gives the rows that `model` takes.
    """

    settings: dict[str, Any]
    label_names: list[Any]
    held_out: dict[str, Any]
    propensities: np.ndarray
    features: Features
    weights: Any  # SparseWeights, or a CompressedLabels
    calibration: Calibration | None
    # For the command, to read other files as it read the training file.
    has_columns: bool = True  # whether the labels were those of a matrix, and not tags
    classes: np.ndarray | None = None  # of a single-label file
    layout: Dataset | None = None
    ignore: tuple[str, ...] = ()

    def rank(self, X: Any, k: int) -> "Ranking":
        """The k likeliest labels of each row, best first, and the probability that each is true.

        X is a list of texts or a matrix, as in the fit. The labels index `label_names`.
        """
        from jcs._src.recovery.core.ranking import Ranking

        return Ranking._make(self._ranked(self.features(X), static_int(k, "k"))[:2])

    def predict(self, X: Any, *, threshold: float | None = None) -> list[list[Any]]:
        """For each row the tags whose probability reaches the threshold, best first.

        The default is the one in `settings`, which gave the best micro-F1 on held-out rows.
        """
        rows, names, sets = self.features(X), self.label_names, []
        for start in range(0, rows.shape[0], BLOCK_ROWS):
            block = rows[start : start + BLOCK_ROWS] if rows.shape[0] > BLOCK_ROWS else rows
            labels = self._sets(block, threshold).labels.tolist()
            sets += ([names[i] for i in row if i < len(names)] for row in labels)
        return sets

    def explain(self, name: str | int, k: int) -> list[tuple[str | int, float]]:
        """The features with the highest weights for a tag, and those weights; k at most.

        A feature without a name is given by its column. Under a random code the weights are
        estimates, into which those of other tags leak.
        """
        k = static_int(k, "k")
        if name not in self.label_names:
            raise ValueError(f"There is no tag {name!r}. See label_names.")
        label, model = self.label_names.index(name), self.weights
        columns, weights = (
            model.of_label(label) if self._is_sparse else _dense().of_label(model, label)
        )
        best = [i for i in np.argsort(-weights, stable=True) if weights[i]][:k]
        return [(self.features.name(columns[i]), float(weights[i])) for i in best]

    @property
    def model(self) -> "SparseLabels | CompressedLabels":
        """What gives the scores, before they become probabilities."""
        return self._sparse_model if self._is_sparse else self.weights

    @property
    def status(self) -> np.int32:
        """The `Status` code of the fit."""
        return np.int32(self.weights.status)

    def __repr__(self) -> str:
        kind = "features" if self.features.prefix is None else "terms"
        sizes = f"{self.features.width} {kind}, {len(self.label_names)} labels"
        return f"Tagger({sizes}, method={self.settings['method']!r})"

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self.weights, SparseWeights)

    @functools.cached_property
    def _sparse_model(self) -> "SparseLabels":
        import jax

        from jcs._src.models.sparse_labels import SparseLabels

        own = self.weights
        order = np.argsort(-own.intercept, stable=True).astype(np.int32)
        arrays = own.labels.astype(np.int32), own.weights, own.intercept, order, self.status
        with jax.ensure_compile_time_eval():  # in case it is first read under `jit`
            return SparseLabels(*jax.device_put(arrays), width=len(own.labels), origin=own.origin)

    def _ranked(self, rows: Any, k: int) -> Ranked:
        found = scored(self.weights, self.settings["decoder"], rows, k)
        if self.calibration is None:
            return found
        return Ranked(found.labels, self.calibration(found.scores), found.status)

    def _sets(self, rows: Any, threshold: float | None) -> Ranked:
        """With every place below the threshold left empty."""
        bar = self.settings["threshold"] if threshold is None else checked("threshold", threshold)
        labels = len(self.label_names)
        most = labels if self._is_sparse else _dense().most_labels(self.weights)
        found = down_to(bar, self._ranked, rows, labels, most)
        is_left = found.scores < bar
        found.labels[is_left], found.scores[is_left] = labels, -np.inf
        return found


def scored(weights: Any, decoder: str | None, rows: Any, k: int) -> Ranked:
    if isinstance(weights, SparseWeights):
        return weights.rank(rows, k)
    return _dense().rank(weights, decoder, rows, k)


def _dense() -> Any:
    from jcs._src.tagging import decoding

    return decoding
