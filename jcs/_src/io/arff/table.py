"""From the cells of an ARFF file to the columns of X and Y."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jcs._src.io.arff import dates
from jcs._src.io.arff.labels import find_labels
from jcs._src.io.arff.syntax import Cells, Header, data_rows, parse_cells, parse_header
from jcs._src.io.dataset import Coding, Dataset, Options, csr, is_one_hot
from jcs._src.io.encoding import with_encoding_hint
from jcs._src.io.errors import StrPath, file_error, shown
from jcs._src.io.text import FREE_GROWTH, MAX_GROWTH, Lines, place_of_each, row_of_each

_ABSENT = {"0", "0.0", "-1", "false", "f", "no", "n"}
_PRESENT = {"1", "1.0", "+1", "true", "t", "yes", "y"}


def read_arff(path: StrPath, chunks: Iterator[Lines], options: Options) -> Iterator[Dataset]:
    """The rows of an ARFF file, in pieces. They are sparse if the first row is."""
    header, rest = parse_header(path, chunks)
    declared = _kept(header, options)
    forms = _date_forms(header, declared)
    features, labels = _codings(header, declared, options)
    feature_names, label_names = _column_names(features), _column_names(labels)
    _check_options(path, options, len(feature_names), len(label_names))
    encoder = _Encoder(declared, features | labels, forms)
    is_kept = np.array([name in declared for name in header.attributes])
    is_sparse = None
    for lines in data_rows(rest):
        if is_sparse is None:
            is_sparse = lines.texts[0].startswith("{")
        cells = parse_cells(lines, len(is_kept)).of(is_kept)
        table = encoder.encode(cells, is_sparse)
        X, Y = table[:, : len(feature_names)], table[:, len(feature_names) :]
        yield Dataset(X, Y, feature_names, label_names, cells.weights, None, features, labels)
    if is_sparse is None:
        raise file_error(path, "the file has no rows after @data.", header.data_line)


def _kept(header: Header, options: Options) -> Coding:
    """The attributes that are not ignored."""
    like, ignored = options.like, set(options.ignore)
    if like is not None and like.feature_coding is not None:
        # Text that the training set lacks can only have been ignored there too.
        texts = {name for name, special in header.specials.items() if special.kind != "date"}
        ignored |= texts - like.feature_coding.keys() - (like.label_coding or {}).keys()
    elif absent := ignored - header.attributes.keys():
        cause = f"ignore= names {shown(min(absent))}, but no attribute is called that."
        raise file_error(header.path, with_encoding_hint(cause))
    if ignored >= header.attributes.keys():
        raise file_error(header.path, "every attribute is ignored. Keep some.")
    return {name: values for name, values in header.attributes.items() if name not in ignored}


def _date_forms(header: Header, declared: Coding) -> dict[str, str]:
    """The format of each date. Any other attribute that holds no numbers is refused."""
    forms = {}
    for name, (kind, pattern, line) in header.specials.items():
        if name in declared:
            forms[name] = kind == "date" and dates.to_strptime(pattern or dates.ISO)
            if not forms[name]:
                what = f"date in the unsupported format {shown(pattern)}"
                what = what if kind == "date" else f"{kind} attribute"
                cause = f"{shown(name)} is a {what}. Encode it, or leave it out with ignore=."
                raise file_error(header.path, cause, line)
    return forms


def _codings(header: Header, declared: Coding, options: Options) -> tuple[Coding, Coding]:
    like = options.like
    if like is None or like.feature_coding is None or like.label_coding is None:
        chosen = find_labels(header, options.labels)
        if chosen and not chosen & declared.keys():
            raise file_error(header.path, "ignore= leaves no label. Choose others with labels=.")
        return (
            {name: _ordered(values) for name, values in declared.items() if name not in chosen},
            {name: _absent_first(values) for name, values in declared.items() if name in chosen},
        )
    if options.is_for_prediction and declared.keys() == like.feature_coding.keys():
        return like.feature_coding, {}
    if odd := declared.keys() ^ (like.feature_coding | like.label_coding).keys():
        cause = f"the attribute {shown(min(odd))} is in only one of this file and like=."
        cause += " Leave it out with ignore=." * (min(odd) in declared)
        raise file_error(header.path, with_encoding_hint(cause))
    chosen = like.label_coding if options.labels is None else find_labels(header, options.labels)
    if declared.keys() & chosen != like.label_coding.keys():
        raise file_error(header.path, "labels= and like= give different labels. Pass only one.")
    return like.feature_coding, like.label_coding


def _ordered(values: tuple[str, ...]) -> tuple[str, ...]:
    """Nominal values in the order coded: as declared, except that 0 and 1 mean themselves."""
    return ("0", "1") if values and set(values) <= {"0", "1"} else values


def _absent_first(values: tuple[str, ...]) -> tuple[str, ...]:
    if len(values) == 2 and values[0].lower() in _PRESENT and values[1].lower() in _ABSENT:
        return values[::-1]
    return _ordered(values)


def _column_names(coding: Coding) -> list[str]:
    names = []
    for name, values in coding.items():
        names += [f"{name}={value}" for value in values] if is_one_hot(values) else [name]
    return names


def _check_options(path: StrPath, options: Options, n_features: int, n_labels: int) -> None:
    if options.zero_based is False:
        raise file_error(path, "ARFF indices always count from 0. Leave out zero_based=.")
    if options.weighted is not None:
        raise file_error(path, "ARFF marks its own row weights. Leave out weighted=.")
    for what, own, asked in [
        ("features", n_features, options.n_features),
        ("labels", n_labels, options.n_labels),
    ]:
        if asked not in (None, own):
            raise file_error(path, f"the header gives {own} {what}, but {asked} are expected.")


class _Encoder:
    """Look-up tables that code the attributes `declared` in a file as the columns of `coding`."""

    def __init__(self, declared: Coding, coding: Coding, forms: dict[str, str]) -> None:
        spans = {name: len(values) if is_one_hot(values) else 1 for name, values in coding.items()}
        starts = dict(zip(spans, itertools.accumulate(spans.values(), initial=0), strict=False))
        self.names = list(declared)
        self.forms = [forms.get(name, "") for name in declared]
        self.is_date = np.array([name in forms for name in declared])
        self.width = sum(spans.values())
        self.starts = np.array([starts[name] for name in declared])
        self.spans = np.array([spans[name] for name in declared])
        self.sizes = np.array([len(coding[name]) for name in declared])

        # Each (attribute, nominal value) has a key, and the sorted keys give the value's position.
        values = [value for name in declared for value in coding[name]]
        self.words = {word: number for number, word in enumerate(dict.fromkeys(values), 1)}
        keys = self._keys(row_of_each(self.sizes), values)
        order = np.argsort(keys)
        self.keys, self.positions = keys[order], place_of_each(self.sizes)[order]

        # A sparse row omits an attribute's first value, which need not be coded as zero.
        firsts = [own[0] if own else "0" for own in declared.values()]
        zeros = [() if is_one_hot(coding[name]) else coding[name] or ("0",) for name in declared]
        self.implied = np.flatnonzero([z[:1] != (f,) for z, f in zip(zeros, firsts, strict=True)])
        self.implied_texts = np.array(firsts, object)[self.implied]

    def encode(self, cells: Cells, is_sparse: bool) -> Any:
        """The rows as one matrix, with the features before the labels."""
        lines, n = cells.lines, len(cells.lines.texts)
        spread = int(self.spans[cells.attributes[cells.is_missing]].sum())
        _check_growth(lines, n * len(self.implied) + spread if is_sparse else n * self.width)
        cells = self._with_omitted(cells)
        columns, values = self.starts[cells.attributes], np.zeros(len(cells.rows))

        sizes = self.sizes[cells.attributes]
        numeric, nominal = (sizes == 0) & ~cells.is_missing, (sizes > 0) & ~cells.is_missing
        dated = numeric & self.is_date[cells.attributes]
        values[dated], numeric = self._seconds(cells, dated), numeric & ~dated
        words = cells.texts[numeric].tolist()
        values[numeric] = lines.parse(words, cells.rows[numeric], np.float64, "a number")
        positions, is_pair = self._positions(cells, nominal), sizes[nominal] == 2
        values[nominal] = np.where(is_pair, positions, 1)
        columns[nominal] += np.where(is_pair, 0, positions)

        # A missing value is NaN in every column of its attribute.
        spans = self.spans[cells.attributes[cells.is_missing]]
        unknown = np.repeat(np.flatnonzero(cells.is_missing), spans)
        matrix = csr(
            np.concatenate([values, np.full(len(unknown), np.nan)]),
            np.concatenate([cells.rows, cells.rows[unknown]]),
            np.concatenate([columns, columns[unknown] + place_of_each(spans)]),
            (n, self.width),
        )
        return matrix if is_sparse else matrix.toarray()

    def _with_omitted(self, cells: Cells) -> Cells:
        if not self.implied.size:
            return cells
        omitted = np.ones((len(cells.lines.texts), len(self.implied)), bool)
        written = np.isin(cells.attributes, self.implied)
        omitted[cells.rows[written], np.searchsorted(self.implied, cells.attributes[written])] = 0
        rows, which = np.nonzero(omitted)
        return replace(
            cells,
            rows=np.concatenate([cells.rows, rows]),
            attributes=np.concatenate([cells.attributes, self.implied[which]]),
            texts=np.concatenate([cells.texts, self.implied_texts[which]]),
            is_missing=np.concatenate([cells.is_missing, np.zeros(len(rows), bool)]),
        )

    def _seconds(self, cells: Cells, dated: np.ndarray) -> np.ndarray:
        attributes, texts = cells.attributes[dated], cells.texts[dated]
        forms = [self.forms[attribute] for attribute in attributes]
        seconds = np.array([*map(dates.to_seconds, texts, forms)], float)
        cells.lines.reject(
            np.isnan(seconds),
            cells.rows[dated],
            lambda i: (
                f"{shown(texts[i])} is not a date in the format that the header gives for "
                f"{shown(self.names[attributes[i]])}."
            ),
        )
        return seconds

    def _keys(self, attributes: np.ndarray, texts: list[str]) -> np.ndarray:
        numbers = np.fromiter(map(self.words.get, texts, itertools.repeat(0)), np.int64, len(texts))
        return attributes * (len(self.words) + 1) + numbers

    def _positions(self, cells: Cells, nominal: np.ndarray) -> np.ndarray:
        attributes, texts = cells.attributes[nominal], cells.texts[nominal].tolist()
        keys = self._keys(attributes, texts)
        found = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        cells.lines.reject(
            self.keys[found] != keys,
            cells.rows[nominal],
            lambda i: (
                f"{shown(texts[i])} is not a value of {shown(self.names[attributes[i]])} "
                "as the header, or like=, declares it."
            ),
        )
        return self.positions[found]


def _check_growth(lines: Lines, numbers: int) -> None:
    if numbers > FREE_GROWTH and numbers > MAX_GROWTH * sum(map(len, lines.texts)):
        cause = (
            f"coding the nominal values takes over {MAX_GROWTH} numbers for each character "
            "of the rows. Remove attributes with very many values, such as identifiers."
        )
        raise lines.error(0, cause)
