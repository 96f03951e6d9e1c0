"""The forms in which labels come: a class for each row, a list of tags, or a matrix."""

import itertools
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from jcs._src.checks import on_host
from jcs._src.io.text import row_of_each

Form = Literal["classes", "tags", "matrix", "sparse matrix"]


class Targets(NamedTuple):
    """Labels as a matrix of 0 and 1, with the label of each column and the form they came in."""

    matrix: Any
    classes: np.ndarray
    form: Form


def as_targets(y: Any, rows: int, fitted: Form | None = None) -> Targets:
    """Reads y. Rows such as [0, 1] could be tags or a matrix, so a `fitted` form decides first."""
    if scipy.sparse.issparse(y):
        targets = _from_matrix(y, "sparse matrix")
    else:
        y = on_host(y, "y") if hasattr(y, "__array__") else y
        if not _is_list(y):
            raise ValueError(f"y should be a 1d array, lists of tags or a matrix, but is {y!r}.")
        targets = _from_rows(y, fitted)
    if targets.matrix.shape[0] != rows:
        raise ValueError(
            f"X has {rows} rows, but y has {targets.matrix.shape[0]}. Pass the labels of each row."
        )
    return targets


def in_form(is_chosen: np.ndarray, labels: np.ndarray, classes: np.ndarray, form: Form) -> Any:
    """The chosen entries of each row of `labels`, which index `classes`, as tags or a matrix."""
    if form == "tags":
        tags = (classes[row[mask]].tolist() for row, mask in zip(labels, is_chosen, strict=True))
        return np.fromiter(tags, object, len(labels))
    matrix = _indicator(is_chosen.sum(1), labels[is_chosen], len(classes))
    return matrix.toarray() if form == "matrix" else matrix


def f1_of_rows(true: Targets, predicted: Targets) -> np.ndarray:
    """A true label that has no column in `predicted` is a miss. Two empty rows score 1."""
    _require_comparable(true, predicted)
    _, left, right = np.intersect1d(true.classes, predicted.classes, return_indices=True)
    hits = (true.matrix[:, left] * predicted.matrix[:, right]).sum(1)
    sizes = true.matrix.sum(1) + predicted.matrix.sum(1)
    return np.where(sizes > 0, 2 * hits / np.maximum(sizes, 1), 1)


def _require_comparable(true: Targets, predicted: Targets) -> None:
    def kind(targets: Targets) -> str:
        if targets.form.endswith("matrix"):
            return f"a matrix of {len(targets.classes)} columns"
        return "strings" if isinstance(targets.classes[0], str) else "integers"

    if len(true.classes) and len(predicted.classes) and kind(true) != kind(predicted):
        raise ValueError(
            f"The labels in y are {kind(true)}, but the model was fitted on {kind(predicted)}. "
            "Pass them in the same form."
        )


def _from_rows(y: Any, fitted: Form | None) -> Targets:
    if not any(map(_is_list, y)):
        return _from_tags([[label] for label in y], "classes")
    if not all(map(_is_list, y)):
        raise ValueError("Only some rows of y are lists. Pass a list for each, even if empty.")
    if (table := _as_table(y)) is not None:
        is_binary = table.shape[1] > 1 and np.isin(table, (0, 1)).all()
        is_expected = is_binary if fitted is None else fitted.endswith("matrix")
        # Tags do not repeat within a row, whereas the counts or signs of a matrix do.
        if is_expected or table.dtype == bool or not np.diff(np.sort(table)).all():
            return _from_matrix(table, "matrix")
    return _from_tags(y, "tags")


def _is_list(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Collection) and not is_scalar


def _as_table(y: Any) -> np.ndarray | None:
    """y as an array, if it is a rectangle of numbers."""
    if len({len(row) for row in y}) > 1:
        return None
    is_table = isinstance(y, np.ndarray) and y.dtype.kind != "O"
    table = y if is_table else np.array([np.array(row) for row in y])
    return table if table.ndim == 2 and table.size and table.dtype.kind in "biuf" else None


def _from_matrix(Y: Any, form: Form) -> Targets:
    matrix: Any = scipy.sparse.csr_array(Y, dtype=float, copy=True)
    matrix.sum_duplicates()
    if matrix.ndim != 2 or not np.isin(matrix.data, (0, 1)).all():
        raise ValueError(
            "y looks like a matrix of labels, which must hold only 0 and 1. Pass y > 0; "
            "or if its rows are tags, pass each as a set."
        )
    return Targets(matrix, np.arange(matrix.shape[1]), form)


def _from_tags(y: Iterable[Collection[Any]], form: Form) -> Targets:
    tags = list(itertools.chain.from_iterable(y))
    are_whole = (isinstance(tag, Real | np.bool_) and float(tag).is_integer() for tag in tags)
    if not (all(isinstance(tag, str) for tag in tags) or all(are_whole)):
        raise ValueError(
            "Unknown label type: the labels in y must be all strings or all integers, "
            "with none missing."
        )
    places = {tag: place for place, tag in enumerate(sorted(set(tags)))}
    classes, columns = np.array([*places]), np.array([places[tag] for tag in tags], int)
    if classes.tolist() != [*places]:  # as for integers that fit no one type
        classes = np.array([*places], object)
    return Targets(_indicator([len(row) for row in y], columns, len(classes)), classes, form)


def _indicator(counts: Any, columns: np.ndarray, width: int) -> Any:
    rows = row_of_each(counts)
    entries = np.ones(len(rows), bool), (rows, columns)  # a repeated tag then counts once
    return scipy.sparse.csr_array(entries, (len(counts), width)).astype(int)
