"""What `jcs fit` saves: a model, with all that is needed to apply it to another file."""

import argparse
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from tqdm import tqdm

from jcs._src.cli.features import FEATURES, prepared, require_counts
from jcs._src.cli.methods import DECODERS
from jcs._src.cli.task import checked_features, checked_labels, one_hot, with_classes_like
from jcs._src.cli.training import ranked
from jcs._src.io.dataset import Dataset, Options
from jcs._src.io.errors import file_error
from jcs._src.io.read import read_with
from jcs._src.io.saving.archive import load, save
from jcs._src.models.labels import CompressedLabels
from jcs._src.recovery.core.ranking import Ranking

BLOCK_ROWS = 2**13  # between two reports of progress


@dataclasses.dataclass(frozen=True)
class Tagger:
    """It is saved as a dict, so the names of these fields are part of the file format."""

    model: CompressedLabels
    settings: dict[str, Any]
    layout: Dataset  # the training set without its rows
    label_names: list[str] | None
    classes: np.ndarray | None  # of a single-label file
    idf: np.ndarray | None
    propensities: np.ndarray

    def save(self, path: str) -> None:
        save(path, dict(vars(self)))

    @classmethod
    def load(cls, path: str) -> "Tagger":
        match fields := load(path):
            case {
                "model": CompressedLabels(),
                "settings": {"features": str(features), "decoder": str(decoder)},
                "layout": Dataset(),
            } if fields.keys() == {field.name for field in dataclasses.fields(cls)}:
                if features in FEATURES and decoder in DECODERS:
                    return cls(**fields)
        raise file_error(path, "it is not a model from this jcs fit. Open it with jcs.load.")

    @property
    def labels(self) -> int:
        return self.model.code.shape[1]

    def name(self, label: int) -> str:
        if self.label_names:
            return self.label_names[label]
        return str(label if self.classes is None else int(self.classes[label]))

    def read(self, path: str, args: argparse.Namespace, *, with_labels: bool) -> Dataset:
        features = self.layout.X.shape[1]
        widths = features, self.labels if with_labels else None
        options = Options(
            args.labels,
            features,
            zero_based=None if args.first_index is None else args.first_index == 0,
            like=self.layout,
            ignore=(*self.settings.get("ignore", ()), *args.ignore),
            weighted=args.weighted,
            encoding=args.encoding,
            model_widths=widths,
        )
        data = with_classes_like(read_with(path, options), self.layout)
        if (found := checked_features(path, data).shape[1]) != features:
            raise file_error(
                path, f"it has {found} features, but the model was fitted on {features}."
            )
        if self.settings["features"] == "tfidf":
            require_counts(path, data.X)
        return dataclasses.replace(data, Y=self._truth(path, data)) if with_labels else data

    def rank(self, X: Any, k: int) -> Iterator[tuple[Ranking, list[str]]]:
        """A block of rows at a time, with notes on any status."""
        X = prepared(X, self.settings["features"], self.idf)
        with tqdm(total=X.shape[0], unit="rows", delay=10, leave=False) as progress:
            for start in range(0, X.shape[0], BLOCK_ROWS):
                block = X[start : start + BLOCK_ROWS]
                yield ranked(self.model, self.settings["decoder"], block, k)
                progress.update(block.shape[0])

    def _truth(self, path: str, data: Dataset) -> Any:
        """The model's labels, and then any that training never saw."""
        known = np.arange(self.labels) if self.classes is None else self.classes
        if data.Y.ndim == 1:
            ids = np.unique(data.Y)
            Y = checked_labels(path, data, ids)
        else:
            Y = scipy.sparse.csr_array(checked_labels(path, data, None))
            ids = np.arange(data.Y.shape[1])
        is_known = np.isin(ids, known)
        columns = np.where(
            is_known, np.searchsorted(known, ids), self.labels - 1 + np.cumsum(~is_known)
        )
        return Y @ one_hot(columns, self.labels + int((~is_known).sum()))
