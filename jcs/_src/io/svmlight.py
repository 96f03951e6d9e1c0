"""The svmlight format, and the Extreme Classification format, which adds a header to it.

A header of two numbers marks a bare matrix, whose rows have no labels.

The width, the index base and the kind of label depend on the whole file. So the rows are parsed,
a `Layout` is settled from all of them, and only then do they become matrices.
"""

import itertools
import operator
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jcs._src.io.dataset import Dataset, Options, csr
from jcs._src.io.errors import FileError, StrPath, file_error, shown
from jcs._src.io.text import MAX_WIDTH, Lines, row_of_each, to_numbers

_ENTRY = np.dtype([("index", np.int64), ("value", np.float64)])
_HEADER = re.compile(r"([0-9]{1,30})\s+([0-9]{1,30})(?:\s+([0-9]{1,30}))?")
_QUERY = re.compile(r"qid:[0-9]+(?!\S)")
_WEIGHTED = re.compile(r"(\s*(?:[^\s:,]+\s*,\s*)*[^\s:,]+):(\S+)")
_IS_IT_WEIGHTED = (
    "If rows start with label:weight, pass weighted=True. If with a feature, weighted=False."
)


class Header(NamedTuple):
    line: int
    rows: int
    features: int
    labels: int | None = None


@dataclass(frozen=True)
class Rows:
    """A run of parsed lines, blank ones included."""

    lines: Lines  # without their texts
    header: Header | None
    is_blank: np.ndarray
    is_indented: np.ndarray
    lone_spaces: int  # lines of one space, which is how scikit-learn writes an empty row
    entry_counts: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    label_counts: np.ndarray
    labels: np.ndarray
    weights: np.ndarray | None


@dataclass(frozen=True)
class Layout:
    n_features: int
    zero_based: bool
    n_labels: int | None  # None for one label a row
    label_dtype: np.dtype
    empty_rows: int  # how many of the first blank lines are rows
    has_weights: bool


def parse(chunks: Iterable[Lines], weighted: bool | None) -> Iterator[Rows]:
    header, chunks = _split_header(map(_without_comments, chunks))
    for lines in chunks:
        try:
            yield _parse_rows(lines, header, bool(weighted))
        except FileError as error:
            flush = (text for text in lines.texts if not text[:1].isspace())
            if weighted is None and header is None and any(map(_WEIGHTED.match, flush)):
                raise FileError(f"{error} {_IS_IT_WEIGHTED}") from error
            raise


def _split_header(chunks: Iterator[Lines]) -> tuple[Header | None, Iterable[Lines]]:
    seen = []
    for lines in chunks:
        seen.append(lines)
        for row, text in enumerate(map(str.strip, lines.texts)):
            if _HEADER.fullmatch(text):
                header = Header(lines.numbers[row], *map(int, text.split()))
                return header, itertools.chain([lines.after(row)], chunks)
            if text:
                return None, itertools.chain(seen, chunks)
    return None, seen


def _without_comments(lines: Lines) -> Lines:
    if "#" not in "".join(lines.texts):
        return lines
    kept = [row for row, text in enumerate(lines.texts) if not text.lstrip().startswith("#")]
    texts = [lines.texts[row].partition("#")[0] for row in kept]
    return Lines(lines.path, [lines.numbers[row] for row in kept], texts)


def _parse_rows(lines: Lines, header: Header | None, weighted: bool) -> Rows:
    entries, entry_counts, labels, label_counts, weights = [], [], [], [], {}
    for row, text in enumerate(lines.texts):
        if weighted and (match := _WEIGHTED.match(text)):
            text, weights[row] = match[1] + text[match.end() :], match[2]
        words = text.split()
        start = 0  # some files put a space after each comma, so the labels may be many words
        while start < len(words) and ":" not in words[start]:
            start += 1
        own = " ".join(words[:start]).split(",") if start else []
        if start < len(words) and _QUERY.match(words[start]):
            start += 1
        if start < len(words) and words[start].startswith("cost:") and row not in weights:
            weights[row], start = words[start].removeprefix("cost:"), start + 1
        labels += own
        label_counts.append(len(own))
        entries += words[start:]
        entry_counts.append(len(words) - start)

    label_rows, rows = row_of_each(label_counts), row_of_each(entry_counts)
    parsed_labels = _parse_labels(lines, labels, label_rows)
    parsed = lines.parse(entries, rows, _ENTRY, "index:value")
    indices = parsed["index"]
    outside = (indices < 0) | (indices >= MAX_WIDTH)
    lines.reject(outside, rows, lambda i: f"index {indices[i]} is outside 0..{MAX_WIDTH - 1}.")
    lines.reject_repeats(indices, rows)
    flush = list(map(str.lstrip, lines.texts))
    return Rows(
        replace(lines, texts=[]),
        header,
        np.fromiter(map(operator.not_, flush), bool),
        np.fromiter(map(operator.ne, flush, lines.texts), bool),
        lines.texts.count(" "),
        np.array(entry_counts, np.int32),
        indices.astype(np.int32),
        parsed["value"].copy(),
        np.array(label_counts, np.int32),
        parsed_labels,
        lines.weights(weights),
    )


def _parse_labels(lines: Lines, words: list[str], rows: np.ndarray) -> np.ndarray:
    if (integers := to_numbers(words, np.int64)) is not None:
        return integers
    labels = lines.parse(
        words,
        rows,
        np.float64,
        "a numeric label, as in ARFF, svmlight or XC (or for text, __label__name)",
    )
    for i in np.flatnonzero(np.abs(labels) >= 2**53):
        digits = words[i].strip().lstrip("+-").lstrip("0")
        if digits.isdigit() and digits != str(abs(int(labels[i]))):
            raise lines.error(rows[i], _inexact(words[i]))
    return labels


def _inexact(label: str) -> str:
    return f"the label {shown(label)} would be rounded: the labels do not all fit in int64."


@dataclass
class _Starts:
    """The first entries of the rows that have no label, each of which may be label:weight."""

    line: int = 0  # of the first such row
    indices: set[int] = field(default_factory=set)
    has_only_ones: bool = True
    has_negatives: bool = False

    def add(self, rows: Rows, is_wanted: np.ndarray) -> None:
        found = np.flatnonzero(is_wanted & (rows.label_counts == 0) & (rows.entry_counts > 0))
        if found.size:
            starts = (np.cumsum(rows.entry_counts) - rows.entry_counts)[found]
            self.line = self.line or rows.lines.numbers[found[0]]
            self.indices.update(rows.indices[starts].tolist())
            self.has_only_ones &= bool((rows.values[starts] == 1).all())
            self.has_negatives |= bool((rows.values[starts] < 0).any())


@dataclass
class _Census:
    """What one pass over the rows finds."""

    header: Header | None = None
    last_line: int = 1
    filled: int = 0
    blank: int = 0
    inner_blank: int = 0  # those before the last filled line
    lone_spaces: int = 0
    top_index: int = -1
    has_index_zero: bool = False
    top_label: int = -1
    has_lists: bool = False
    has_unlabelled: bool = False
    has_floats: bool = False
    has_labels: bool = False
    has_weights: bool = False
    has_indented_labels: bool = False
    starts: _Starts = field(default_factory=_Starts)

    def add(self, rows: Rows) -> None:
        filled = np.flatnonzero(~rows.is_blank)
        self.header = rows.header
        if filled.size:
            self.inner_blank = self.blank + int(rows.is_blank[: filled[-1]].sum())
            self.last_line = rows.lines.numbers[filled[-1]]
        self.filled += filled.size
        self.blank += int(rows.is_blank.sum())
        self.lone_spaces += rows.lone_spaces
        self.top_index = max(self.top_index, int(rows.indices.max(initial=-1)))
        self.has_index_zero |= bool((rows.indices == 0).any())
        top_label = rows.labels.max(initial=-1, where=rows.labels < MAX_WIDTH)
        self.top_label = max(self.top_label, int(top_label))
        self.has_lists |= bool((rows.label_counts > 1).any())
        self.has_unlabelled |= bool((rows.label_counts[filled] == 0).any())
        self.has_floats |= rows.labels.dtype != np.int64
        self.has_labels |= bool(rows.labels.size)
        self.has_weights |= rows.weights is not None
        self.has_indented_labels |= bool((rows.is_indented & (rows.label_counts > 0)).any())
        if not self.header:  # writers leave a space where a row's labels would be
            self.starts.add(rows, ~rows.is_indented | self.has_indented_labels)


def settle(path: StrPath, parsed: Iterable[Rows], options: Options) -> Layout:
    """Decides what no single row can tell."""
    census = _Census()
    for rows in parsed:
        census.add(rows)
    dtype = np.dtype(np.float64 if census.has_floats or census.has_unlabelled else np.int64)
    n_features, n_labels, zero_based = options.n_features, options.n_labels, options.zero_based
    like, header = options.like, census.header
    if options.is_labels and (header is None or header.labels is not None):
        raise file_error(path, "a file of labels must start with its rows and columns: '2 4'.")
    if options.labels is not None and (census.has_labels or (header and header.labels)):
        raise file_error(path, "it has labels of its own. Leave out labels=.")
    is_bare = options.labels is not None or (header is not None and header.labels is None)
    if not is_bare and options.weighted is None and _may_be_weighted(census, options):
        if census.has_labels:
            raise file_error(path, f"the row has no label. {_IS_IT_WEIGHTED}", census.starts.line)
        raise file_error(path, f"the file has no labels. {_IS_IT_WEIGHTED}")
    if options.model_widths:
        if header is None and zero_based is None:
            zero_based = like and like.zero_based
            if zero_based is None:
                cause = "its features may count from 0 or from 1. Say which with zero_based=."
                raise file_error(path, cause)
        like = None  # the labels may be of any kind, or absent
        _require_widths(path, census, options.model_widths, bool(zero_based))

    if header is not None:
        if like is not None and like.Y.ndim == 1 and not is_bare:
            raise file_error(path, "this file is multi-label, and like= is not.", header.line)
        n_features = _header_width(path, header, header.features, n_features, "features")
        n_labels = _header_width(path, header, header.labels or 0, n_labels, "labels")
        zero_based, empty_rows = zero_based is not False, _empty_rows(path, header, census)
        n_labels = 0 if is_bare else n_labels
        return Layout(n_features, zero_based, n_labels, dtype, empty_rows, census.has_weights)

    if not census.filled:
        raise file_error(path, "the file has no rows.", census.last_line)
    if census.top_index < 0:
        raise file_error(path, "no row has an index:value: this is not ARFF, svmlight or XC.", 1)
    if zero_based is None:
        zero_based = census.has_index_zero
        if like is not None and like.zero_based is not None:
            zero_based = like.zero_based
    if n_features is None:
        n_features = census.top_index + zero_based
    if n_labels is None and like is None and (census.has_lists or census.has_unlabelled):
        n_labels = census.top_label + 1
    empty_rows = _empty_documents(census, n_labels is not None, options)
    n_labels = 0 if is_bare else n_labels
    if empty_rows and n_labels is None:
        dtype = np.dtype(np.float64)
    return Layout(n_features, zero_based, n_labels, dtype, empty_rows, census.has_weights)


def _may_be_weighted(census: _Census, options: Options) -> bool:
    """Rows without labels look just like rows that start with label:weight."""
    starts, like = census.starts, options.like
    if not starts.indices or starts.has_negatives:
        return False
    if like is not None and like.sample_weight is not None and like.feature_coding is None:
        return True
    low, high = min(starts.indices), max(starts.indices)
    if not census.has_labels:
        if like is not None or options.n_labels is not None or low == high:
            return False
        are_classes = low <= 1 and high - low < len(starts.indices)
        return are_classes or not starts.has_only_ones
    if options.n_labels is not None or census.has_lists:
        return not starts.has_only_ones and high < (options.n_labels or census.top_label + 2)
    if like is not None and like.Y.ndim == 1 and like.Y.size:
        return not starts.indices.isdisjoint(like.Y.tolist())
    return True


def _empty_documents(census: _Census, is_multi_label: bool, options: Options) -> int:
    """How many of the first blank lines are rows, in a file that has no header to count them."""
    if is_multi_label and census.lone_spaces == census.blank:
        return census.blank
    if not census.has_labels:  # editors leave blank lines at the end of any file
        return census.blank if census.inner_blank else 0
    may_lack_labels = census.has_unlabelled or (options.like and options.like.Y.ndim == 2)
    return census.inner_blank if options.is_for_prediction and may_lack_labels else 0


def _require_widths(
    path: StrPath, census: _Census, widths: tuple[int, int | None], zero_based: bool
) -> None:
    if census.has_index_zero and not (zero_based or census.header):
        raise file_error(path, "its features count from 0, not from 1. Say so with zero_based=.")
    header, least = census.header, census.top_index + zero_based
    own = (header.features, header.labels) if header else (max(least, widths[0]), widths[1])
    for what, found, wanted in zip(("features", "labels"), own, widths, strict=True):
        if None not in (found, wanted) and found != wanted:
            raise file_error(path, f"it has {found} {what}, but the model was fitted on {wanted}.")


def _header_width(path: StrPath, header: Header, own: int, asked: int | None, what: str) -> int:
    if own > (limit := MAX_WIDTH if asked is None else asked):
        cause = f"the header gives {own} {what}, but at most {limit} are expected."
        raise file_error(path, cause, header.line)
    return own if asked is None else asked


def _empty_rows(path: StrPath, header: Header, census: _Census) -> int:
    """A row with no label and no feature looks like a blank line; the header tells them apart."""
    missing = header.rows - census.filled
    counts = f"the header gives {header.rows} rows, but the file has {census.filled}"
    if missing < 0 or missing > census.blank:
        cause = f"{counts}. It is truncated, or the header is wrong."
        raise file_error(path, cause, max(census.last_line, header.line))
    if 0 < missing < census.inner_blank:
        cause = f"{counts} and {census.blank} blank lines. Remove those that are not empty rows."
        raise file_error(path, cause, header.line)
    if not header.rows:
        raise file_error(path, "the file has no rows.", header.line)
    return missing


def build(parsed: Iterable[Rows], layout: Layout) -> Iterator[Dataset]:
    blanks_left = layout.empty_rows
    for rows in parsed:
        is_row = ~rows.is_blank | (np.cumsum(rows.is_blank) <= blanks_left)
        blanks_left -= int(rows.is_blank.sum())
        X = _features(rows, is_row, layout)
        if layout.n_labels is None:
            Y = _single_labels(rows, layout.label_dtype)[is_row]
        else:
            Y = _label_sets(rows, is_row, layout.n_labels)
        weights = np.ones(len(is_row)) if rows.weights is None else rows.weights
        weights = weights[is_row] if layout.has_weights else None
        yield Dataset(X, Y, sample_weight=weights, zero_based=layout.zero_based)


def _features(rows: Rows, is_row: np.ndarray, layout: Layout) -> object:
    base = int(not layout.zero_based)
    width = rows.header.features if rows.header else layout.n_features
    columns, lines = rows.indices - base, row_of_each(rows.entry_counts)
    rows.lines.reject(
        columns < 0,
        lines,
        lambda _: "index 0 occurs, but features count from 1. Pass zero_based=True for all files.",
    )
    remedy = "Correct the header." if rows.header else "Pass a larger n_features= for all files."
    rows.lines.reject(
        columns >= width,
        lines,
        lambda i: f"index {rows.indices[i]} is past {width} features counted from {base}. {remedy}",
    )
    shape = int(is_row.sum()), layout.n_features
    return csr(rows.values, row_of_each(rows.entry_counts[is_row]), columns, shape)


def _single_labels(rows: Rows, dtype: np.dtype) -> np.ndarray:
    every = np.arange(len(rows.is_blank))
    cause = "the row has several labels, but like= has one a row. Pass n_labels= for all files."
    rows.lines.reject(rows.label_counts > 1, every, lambda _: cause)
    labelled, labels = every[rows.label_counts == 1], rows.labels
    if labels.dtype != dtype:
        rounded = labels.astype(dtype).astype(object) != labels.astype(object)
        rows.lines.reject(rounded, labelled, lambda i: _inexact(str(labels[i])))
    Y = np.full(len(every), np.nan if dtype.kind == "f" else 0, dtype)
    Y[labelled] = labels
    return Y


def _label_sets(rows: Rows, is_row: np.ndarray, n_labels: int) -> object:
    labels, lines = rows.labels, row_of_each(rows.label_counts)
    rows.lines.reject(
        ~((labels >= 0) & (labels < MAX_WIDTH) & (labels == np.floor(labels))),
        lines,
        lambda i: (
            f"the label {labels[i]} is not an integer in 0..{MAX_WIDTH - 1}. The file is read "
            "as multi-label, as it is whenever a row has several labels or none."
        ),
    )
    width = (rows.header.labels or 0) if rows.header else n_labels
    remedy = "Correct the header." if rows.header else "Pass a larger n_labels= for all files."
    rows.lines.reject(
        labels >= width,
        lines,
        lambda i: f"label {labels[i]} is past {width} labels counted from 0. {remedy}",
    )
    shape = int(is_row.sum()), n_labels
    Y = csr(np.ones(len(labels)), row_of_each(rows.label_counts[is_row]), labels, shape)
    Y.data[:] = 1  # a label given twice was summed
    return Y
