"""Reading a data file of any known format, whole or in blocks."""

import itertools
import math
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcs._src.host import static_int
from jcs._src.io import arrays, fasttext, svmlight
from jcs._src.io.arff.table import read_arff
from jcs._src.io.dataset import Dataset, LabelChoice, Options, concatenate, in_blocks
from jcs._src.io.encoding import checked_encoding
from jcs._src.io.errors import StrPath, file_error
from jcs._src.io.foreign import naming_the_format
from jcs._src.io.text import MAX_TEXT, MAX_WIDTH, Lines, read_lines

_ATTRIBUTE = re.compile(r"(?i)\s*@attribute\s")


def read(
    path: StrPath,
    *,
    labels: LabelChoice | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    zero_based: bool | None = None,
    like: Dataset | None = None,
    ignore: str | Sequence[str] = (),
    weighted: bool | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Reads an ARFF, svmlight (LIBSVM), Extreme Classification or fastText file, or two matrices.

    The format and any gzip, bz2 or xz packing are told by content. Sparse files stay sparse,
    values are float64, and a missing feature or label is NaN.

    Args:
        path: The file.
        labels: For ARFF, which attributes are labels: a name, a list of names, a Mulan XML file,
            or a count (n for the first n, -n for the last n, 0 for none). By default, an XML file
            beside the data says, or else MEKA's `-C n` in the relation name. For a file of
            features alone, the file of its labels. Each of those two is a matrix in XC's text,
            SciPy's .npz or NumPy's .npy.
        n_features: The width of X, if more than the file shows.
        n_labels: The width of Y, if more than the file shows. It makes svmlight multi-label.
        zero_based: Whether features count from 0. By default svmlight counts from 1 unless an
            index 0 occurs, and XC from 0.
        like: A training set, whose labels, widths, index base and nominal coding carry over.
            If it holds texts, so does the file, with or without labels.
        ignore: The names of ARFF attributes to leave out, such as identifiers and text.
        weighted: Whether svmlight rows start with `label:weight`, which looks like a feature.
        encoding: The text's encoding, such as "cp1252" or "gbk". By default it is detected.

    Raises:
        FileError: The file is malformed, truncated, ambiguous or past a limit.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tags.txt")
        ...     _ = path.write_text("0,2 1:0.5 3:2\\n1 2:7\\n")
        ...     data = jcs.data.read(path)
        >>> data.X.toarray().tolist(), data.Y.toarray().tolist()
        ([[0.5, 0.0, 2.0], [0.0, 7.0, 0.0]], [[1.0, 0.0, 1.0], [0.0, 1.0, 0.0]])
    """
    options = _checked(labels, n_features, n_labels, zero_based, like, ignore, weighted, encoding)
    return read_with(path, options)


def read_with(path: StrPath, options: Options) -> Dataset:
    (data,) = _read(path, options, None)
    return data


def read_blocks(
    path: StrPath,
    rows: int,
    *,
    labels: LabelChoice | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    zero_based: bool | None = None,
    like: Dataset | None = None,
    ignore: str | Sequence[str] = (),
    weighted: bool | None = None,
    encoding: str | None = None,
) -> Iterator[Dataset]:
    """Yields what `read` returns in blocks of `rows` rows, the last of which may be shorter.

    Memory does not grow with the file's length, and all blocks have the same widths and dtypes.
    To know those, any text but ARFF is read twice. An .npz or .npy file is loaded whole. The
    options are those of `read`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rows.txt")
        ...     _ = path.write_text("1 1:1\\n-1 2:1\\n1 9:1\\n")
        ...     [block.X.shape for block in jcs.data.read_blocks(path, 2)]
        [(2, 9), (1, 9)]
    """
    options = _checked(labels, n_features, n_labels, zero_based, like, ignore, weighted, encoding)
    return _read(path, options, static_int(rows, "rows"))


def _read(path: StrPath, options: Options, rows: int | None) -> Iterator[Dataset]:
    """Blocks of so many rows, or with None, one of them all."""
    blocks = _blocks(path, options, rows)
    first = next(blocks)
    blocks = itertools.chain([first], blocks)
    if first.feature_coding is not None or not isinstance(options.labels, str | os.PathLike):
        yield from blocks
        return
    for data, Y in itertools.zip_longest(blocks, _labels(options.labels, options, rows)):
        if data is None or Y is None or data.X.shape[0] != Y.shape[0]:
            cause = f"it and {os.fspath(path)} differ in their number of rows. They are not a pair."
            raise file_error(options.labels, cause)
        yield replace(data, Y=Y)


def _labels(path: StrPath, options: Options, rows: int | None) -> Iterator[Any]:
    """Blocks of labels from a file of their own, which holds them as another holds features."""
    if arrays.is_array(path):
        with naming_the_format(path):
            Y = arrays.read_array(path)
        blocks = _cut(iter([Dataset(Y, Y)]), rows)
    else:
        own = Options(zero_based=True, weighted=False, encoding=options.encoding, is_labels=True)
        blocks = _blocks(path, own, rows)
    like, widths = options.like, options.model_widths
    for Y in (block.X for block in blocks):
        if widths is None and like is not None and like.Y.ndim != Y.ndim:
            raise file_error(path, "only one of this file and like= is multi-label.")
        if Y.ndim == 1:
            if options.n_labels is not None:
                raise file_error(path, "it is a vector, with one label a row. Leave out n_labels=.")
            yield Y
        else:
            width = widths[1] if widths else options.n_labels
            yield arrays.widened(path, Y, width, "labels", exactly=bool(widths))


def _blocks(path: StrPath, options: Options, rows: int | None) -> Iterator[Dataset]:
    with naming_the_format(path):
        yield from _cut(_pieces(path, options, is_whole=rows is None), rows)


def _cut(pieces: Iterator[Dataset], rows: int | None) -> Iterator[Dataset]:
    return iter([concatenate(list(pieces))]) if rows is None else in_blocks(pieces, rows)


def _pieces(path: StrPath, options: Options, is_whole: bool) -> Iterator[Dataset]:
    if arrays.is_array(path):
        _refuse_arff_options(path, options)
        yield arrays.read_features(path, options)
        return
    kind, chunks = _sniff(path, MAX_TEXT if is_whole else math.inf, options.encoding)
    if kind == "text" or (options.like is not None and options.like.is_text):
        yield from _texts(path, chunks, options, is_whole)
        return
    if kind == "arff" and not options.is_labels:
        yield from read_arff(path, chunks, options)
        return
    _refuse_arff_options(path, options)
    if is_whole:
        parsed = list(svmlight.parse(chunks, options.weighted))
        layout = svmlight.settle(path, parsed, options)
        # Popping frees each run of rows as soon as it has become a matrix.
        parsed.reverse()
        yield from svmlight.build((parsed.pop() for _ in range(len(parsed))), layout)
        return
    _require_file(path)
    layout = svmlight.settle(path, svmlight.parse(chunks, options.weighted), options)
    chunks = read_lines(path, math.inf, options.encoding)
    yield from svmlight.build(svmlight.parse(chunks, options.weighted), layout)


def _texts(
    path: StrPath, chunks: Iterator[Lines], options: Options, is_whole: bool
) -> Iterator[Dataset]:
    like = options.like
    if options.is_labels or (like is not None and not like.is_text):
        raise file_error(path, "it holds texts with __label__ words, but numbers are expected.")
    for name in "labels", "n_features", "zero_based", "ignore", "weighted":
        if getattr(options, name) not in (None, ()):
            raise file_error(path, f"{name}= is for numbers, and these are texts. Leave it out.")
    if not is_whole:
        _require_file(path)
    first = list(chunks) if is_whole else chunks
    found = fasttext.label_names(first)
    known = list(like.label_names or ()) if like else []
    if like is None and options.n_labels is not None:
        raise file_error(path, "it names its own labels. Leave out n_labels=.")
    again = first if is_whole else read_lines(path, math.inf, options.encoding)
    names = known + sorted(found.difference(known))
    yield from fasttext.build(again, names, keeps_blanks=not found)


def _require_file(path: StrPath) -> None:
    if not os.path.isfile(path):
        raise file_error(path, "this format is read twice, which a pipe cannot be. Pass a file.")


def _refuse_arff_options(path: StrPath, options: Options) -> None:
    if options.ignore and not options.model_widths:  # a model recalls those of its training file
        raise file_error(path, "ignore= is for ARFF, and this is not ARFF. Leave it out.")
    labels = options.labels
    is_name = isinstance(labels, str) and not os.path.exists(labels)
    if is_name or not isinstance(labels, str | os.PathLike | None):
        cause = f"labels= is for ARFF, or names a file of labels, but {labels!r} is no file."
        raise file_error(path, cause)


def _sniff(path: StrPath, limit: float, encoding: str | None) -> tuple[str, Iterator[Lines]]:
    """Whether the file is "arff", "text" or "svmlight", and its lines."""
    chunks, seen = read_lines(os.fspath(path), limit, encoding), []
    for lines in chunks:
        seen.append(lines)
        if first := next(filter(None, map(str.strip, lines.texts)), None):
            kind = "arff" if first[0] in "@%" else "svmlight"
            if fasttext.has_labels(lines) and not any(map(_ATTRIBUTE.match, lines.texts)):
                kind = "text"
            return kind, itertools.chain(seen, chunks)
    raise file_error(path, "the file is empty.", 1)


def _checked(
    labels: LabelChoice | None,
    n_features: int | None,
    n_labels: int | None,
    zero_based: bool | None,
    like: Dataset | None,
    ignore: str | Sequence[str],
    weighted: bool | None,
    encoding: str | None,
) -> Options:
    if isinstance(labels, np.integer):
        labels = int(labels)
    is_names = isinstance(labels, list | tuple) and all(isinstance(name, str) for name in labels)
    is_single = isinstance(labels, str | os.PathLike | int | None) and not isinstance(labels, bool)
    if not (is_names or is_single):
        raise TypeError(
            f"labels must be a name, a list of names, a count or a file, not {labels!r}."
        )
    ignore = [ignore] if isinstance(ignore, str) else ignore
    if not (isinstance(ignore, Collection) and all(isinstance(name, str) for name in ignore)):
        raise TypeError(f"ignore must be a list of names, not {ignore!r}.")
    if like is not None and not isinstance(like, Dataset):
        raise TypeError(f"like must be a Dataset, but is a {type(like).__name__}. Read it first.")
    return Options(
        labels,
        _width(n_features, "n_features", None if like is None or like.is_text else like.X.shape[1]),
        _width(n_labels, "n_labels", None if like is None or like.Y.ndim < 2 else like.Y.shape[1]),
        _switch(zero_based, "zero_based"),
        like,
        tuple(ignore),
        _switch(weighted, "weighted"),
        None if encoding is None else checked_encoding(encoding),
    )


def _switch(value: bool | None, name: str) -> bool | None:
    if value not in (None, True, False):
        raise TypeError(f"{name} must be True, False or None, but is {value!r}.")
    return None if value is None else bool(value)


def _width(asked: int | None, name: str, inherited: int | None) -> int | None:
    if asked is None:
        return inherited
    asked = static_int(asked, name, minimum=0)
    if asked > MAX_WIDTH:
        raise ValueError(f"{name} must be at most {MAX_WIDTH}, but is {asked}.")
    if inherited not in (None, asked):
        raise ValueError(f"{name} is {asked}, but like= has {inherited}. Pass only one of them.")
    return asked
