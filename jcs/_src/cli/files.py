"""Reading a file for the command, and refusing one that it cannot work on."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.io.dataset import Dataset, Options
from jcs._src.io.errors import file_error
from jcs._src.io.read import read, read_with
from jcs._src.tagging.features import entries
from jcs._src.tagging.tagger import Tagger


def read_training(args: argparse.Namespace) -> Dataset:
    """A column that `--labels` names holds one class a row, even if it is numeric or binary."""
    data = read(args.train, labels=args.labels, **reading(args))
    return replace(data, Y=data.y) if [*(data.label_coding or ())] == [args.labels] else data


def reading(args: argparse.Namespace) -> dict[str, Any]:
    return {"ignore": args.ignore, "weighted": args.weighted, "encoding": args.encoding}


def read_for(tagger: Tagger, path: str, args: argparse.Namespace, *, with_labels: bool) -> Dataset:
    """A file with the tagger's features. Its labels are the tagger's, and then any others."""
    width, labels = tagger.features.width, len(tagger.label_names)
    if tagger.features.prefix is not None:
        like = Dataset(np.empty(0, object), np.empty((0, labels)), None, names_as_text(tagger))
        data = read(path, labels=args.labels, like=like, **reading(args))
        if not data.Y.nnz:
            raise file_error(
                path, "it has no labels. Write each before its text, as __label__name."
            )
        return data
    layout = tagger.layout or Dataset(np.empty((0, width)), np.empty((0, labels)))
    options = Options(
        args.labels,
        width,
        zero_based=None if args.first_index is None else args.first_index == 0,
        like=layout,
        ignore=(*tagger.ignore, *args.ignore),
        weighted=args.weighted,
        encoding=args.encoding,
        model_widths=(width, labels if with_labels and tagger.has_columns else None),
    )
    data = with_classes_like(read_with(path, options), layout)
    if (found := checked_features(path, data).shape[1]) != width:
        raise file_error(path, f"it has {found} features, but the model was fitted on {width}.")
    data = replace(data, X=_in_order(tagger, path, data))
    if tagger.features.kind == "tfidf":
        require_counts(path, data.X)
    return replace(data, Y=_truth(tagger, path, data)) if with_labels else data


def names_as_text(tagger: Tagger) -> list[str]:
    return [*map(str, tagger.label_names)]


def _in_order(tagger: Tagger, path: str, data: Dataset) -> Any:
    """The features, matched by name if the tagger came from Python and both have names."""
    if tagger.layout or not ((names := tagger.features.names) and data.feature_names):
        return data.X
    places = {name: place for place, name in enumerate(data.feature_names)}
    if absent := [name for name in names if name not in places]:
        raise file_error(path, f"it lacks the model's feature {absent[0]!r}.")
    return data.X[:, [places[name] for name in names]]


def _truth(tagger: Tagger, path: str, data: Dataset) -> Any:
    classes, labels = classes_of(data), len(tagger.label_names)
    Y: Any = scipy.sparse.csr_array(checked_labels(path, data, classes))
    given = [*map(str, range(Y.shape[1]) if classes is None else map(int, classes))]
    known = [*map(str, range(labels) if tagger.classes is None else map(int, tagger.classes))]
    if not tagger.layout and (names := names_as_text(tagger)) != known:
        given = (written := names_of_labels(data)) or given
        if written or not tagger.has_columns or (classes is not None and {*names} & {*given}):
            known = names
        if {*known}.isdisjoint(given):
            raise file_error(path, f"it has none of the model's labels, such as {known[0]!r}.")
    places = {name: place for place, name in enumerate(known)}
    used = np.flatnonzero(Y.sum(0))
    columns = np.array([places.setdefault(given[j], len(places)) for j in used], int)
    return Y[:, used] @ _one_hot(columns, max(len(places), labels))


def with_classes_like(data: Dataset, train: Dataset) -> Dataset:
    """With one class a row, if it is an ARFF file and the training set was read so."""
    is_classes = train.Y.ndim == 1 and train.label_coding and data.label_coding
    return replace(data, Y=data.y) if is_classes else data


def names_of_labels(data: Dataset) -> list[str] | None:
    if data.Y.ndim == 2 or not data.label_coding:
        return data.label_names
    (values,) = data.label_coding.values()
    return [values[code] for code in np.unique(data.Y)] if values else None


def classes_of(*parts: Dataset) -> np.ndarray | None:
    """The sorted classes of single-label files."""
    return np.unique(np.hstack([part.Y for part in parts])) if parts[0].Y.ndim == 1 else None


def checked_features(path: str, data: Dataset) -> Any:
    if data.is_text:
        return data.X
    if 0 in data.X.shape:
        shape = "{} rows and {} features".format(*data.X.shape)
        raise file_error(path, f"it has {shape}, but needs some of each.")
    if not np.isfinite(entries(data.X)).all():
        raise file_error(path, "some features are missing or infinite. Fill them in first.")
    return data.X


def require_counts(path: str, X: Any) -> None:
    if (entries(X) < 0).any():
        raise file_error(path, "some features are negative, but tf-idf is for counts.")


def require_labels(path: str, data: Dataset, flag: str = "--labels") -> None:
    if data.Y.shape[1:] == (0,):
        remedy = f"Say where they are with {flag}, or if rows start with label:weight, --weighted."
        raise file_error(path, f"it has 0 labels, but needs some. {remedy}")


def checked_labels(path: str, data: Dataset, classes: np.ndarray | None) -> Any:
    """A matrix of 0 and 1. A single-label file gives one label for each of the sorted `classes`."""
    require_labels(path, data)
    if classes is not None:
        if np.isnan(data.Y).any():
            raise file_error(path, "some labels are missing. Remove those rows.")
        if (data.Y % 1).any():
            raise file_error(path, "the targets are not whole numbers. Use jcs.fit_ridge on them.")
        return _one_hot(np.searchsorted(classes, data.Y), len(classes))
    if not np.isin(entries(data.Y), (0, 1)).all():
        raise file_error(path, "some labels are missing, or are neither 0 nor 1.")
    return data.Y


def checked_weights(path: str, data: Dataset) -> np.ndarray:
    weights = np.ones(data.X.shape[0]) if data.sample_weight is None else data.sample_weight
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise file_error(path, "some row weights are negative, missing or infinite.")
    if not weights.any():
        raise file_error(path, "every row has a weight of zero.")
    return weights


def _one_hot(columns: np.ndarray, width: int) -> Any:
    where = np.arange(len(columns)), columns
    return scipy.sparse.csr_array((np.ones(len(columns)), where), shape=(len(columns), width))
