"""Reading a data file of any known format, whole or in blocks."""

import itertools
import math
import os
from collections.abc import Iterator

import numpy as np

from jcs._src.checks import static_int
from jcs._src.io import svmlight
from jcs._src.io.arff.table import read_arff
from jcs._src.io.dataset import Dataset, LabelChoice, Options, concatenate, in_blocks
from jcs._src.io.errors import StrPath, file_error
from jcs._src.io.text import MAX_TEXT, MAX_WIDTH, Lines, read_lines


def read(
    path: StrPath,
    *,
    labels: LabelChoice | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    zero_based: bool | None = None,
    like: Dataset | None = None,
) -> Dataset:
    """Reads an ARFF, svmlight (LIBSVM) or Extreme Classification file.

    The format and any gzip, bz2 or xz packing are told by content. Sparse files stay sparse,
    values are float64, and a missing feature or label is NaN.

    Args:
        path: The file.
        labels: For ARFF, which attributes are labels: a Mulan XML file, a list of names, or a
            count (n for the first n, -n for the last n, 0 for none). By default, an XML file
            beside the data says, or else MEKA's `-C n` in the relation name.
        n_features: The width of X, if more than the file shows.
        n_labels: The width of Y, if more than the file shows. It makes svmlight multi-label.
        zero_based: Whether features count from 0. By default svmlight counts from 1 unless an
            index 0 occurs, and XC from 0.
        like: A training set, whose labels, widths, index base and nominal coding carry over.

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
    return read_with(path, _checked(labels, n_features, n_labels, zero_based, like))


def read_with(path: StrPath, options: Options) -> Dataset:
    is_arff, chunks = _sniff(path, MAX_TEXT)
    if is_arff:
        return concatenate(list(read_arff(path, chunks, options)))
    parsed = list(svmlight.parse(chunks))
    layout = svmlight.settle(path, parsed, options)
    # Popping frees each run of rows as soon as it has become a matrix.
    parsed.reverse()
    return concatenate(list(svmlight.build((parsed.pop() for _ in range(len(parsed))), layout)))


def read_blocks(
    path: StrPath,
    rows: int,
    *,
    labels: LabelChoice | None = None,
    n_features: int | None = None,
    n_labels: int | None = None,
    zero_based: bool | None = None,
    like: Dataset | None = None,
) -> Iterator[Dataset]:
    """Yields what `read` returns in blocks of `rows` rows, the last of which may be shorter.

    Memory does not grow with the file's length, and all blocks have the same widths and dtypes.
    To know those, an svmlight or XC file is read twice. The options are those of `read`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rows.txt")
        ...     _ = path.write_text("1 1:1\\n-1 2:1\\n1 9:1\\n")
        ...     [block.X.shape for block in jcs.data.read_blocks(path, 2)]
        [(2, 9), (1, 9)]
    """
    options = _checked(labels, n_features, n_labels, zero_based, like)
    return in_blocks(_stream(path, options), static_int(rows, "rows"))


def _stream(path: StrPath, options: Options) -> Iterator[Dataset]:
    is_arff, chunks = _sniff(path, math.inf)
    if is_arff:
        yield from read_arff(path, chunks, options)
        return
    if not os.path.isfile(path):
        raise file_error(path, "this format is read twice, which a pipe cannot be. Pass a file.")
    layout = svmlight.settle(path, svmlight.parse(chunks), options)
    yield from svmlight.build(svmlight.parse(read_lines(path, math.inf)), layout)


def _sniff(path: StrPath, limit: float) -> tuple[bool, Iterator[Lines]]:
    """Whether the file is ARFF, and its lines."""
    chunks = read_lines(os.fspath(path), limit)
    for lines in chunks:
        if first := next(filter(None, lines.texts), None):
            return first[0] in "@%", itertools.chain([lines], chunks)
    raise file_error(path, "the file is empty.", 1)


def _checked(
    labels: LabelChoice | None,
    n_features: int | None,
    n_labels: int | None,
    zero_based: bool | None,
    like: Dataset | None,
) -> Options:
    if isinstance(labels, np.integer):
        labels = int(labels)
    is_names = isinstance(labels, list | tuple) and all(isinstance(name, str) for name in labels)
    is_single = isinstance(labels, str | os.PathLike | int | None) and not isinstance(labels, bool)
    if not (is_names or is_single):
        raise TypeError(f"labels must be an XML file, a count or a list of names, not {labels!r}.")
    if zero_based not in (None, True, False):
        raise TypeError(f"zero_based must be True, False or None, but is {zero_based!r}.")
    if like is not None and not isinstance(like, Dataset):
        raise TypeError(f"like must be a Dataset, but is a {type(like).__name__}. Read it first.")
    return Options(
        labels,
        _width(n_features, "n_features", None if like is None else like.X.shape[1]),
        _width(n_labels, "n_labels", None if like is None or like.Y.ndim < 2 else like.Y.shape[1]),
        None if zero_based is None else bool(zero_based),
        like,
    )


def _width(asked: int | None, name: str, inherited: int | None) -> int | None:
    if asked is None:
        return inherited
    asked = static_int(asked, name, minimum=0)
    if asked > MAX_WIDTH:
        raise ValueError(f"{name} must be at most {MAX_WIDTH}, but is {asked}.")
    if inherited not in (None, asked):
        raise ValueError(f"{name} is {asked}, but like= has {inherited}. Pass only one of them.")
    return asked
