"""Any text file as runs of numbered lines, and its words as numbers."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jcs._src.io.encoding import decoded, with_encoding_hint
from jcs._src.io.errors import FileError, StrPath, file_error, shown

CHUNK = 2**18  # bytes parsed at a time
MAX_LINE = 2**26
MAX_TEXT = 2**36
MAX_WIDTH = 2**31 - 1
# Beyond FREE_GROWTH characters or numbers, nothing may be MAX_GROWTH times what it came from.
MAX_GROWTH = 500
FREE_GROWTH = 2**26

STANDARD_INPUT = "standard input"  # this very string, and no file of that name

DAMAGE = EOFError, OSError, lzma.LZMAError, zlib.error

_READ_AHEAD = 2**14  # bytes that an unpacker may have read but not yet used
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Lines:
    """Some lines of a file, with what it takes to blame one of them."""

    path: StrPath
    numbers: Sequence[int]
    texts: list[str]

    def error(self, row: Any, cause: str) -> FileError:
        return file_error(self.path, with_encoding_hint(cause), self.numbers[row])

    def reject(self, bad: np.ndarray, rows: np.ndarray, cause: Callable[[int], str]) -> None:
        """Raises at the first `bad` entry, where entry i lies on row `rows[i]`."""
        if bad.any():
            first = int(bad.argmax())
            raise self.error(rows[first], cause(first))

    def after(self, row: int) -> "Lines":
        return Lines(self.path, self.numbers[row + 1 :], self.texts[row + 1 :])

    def filled(self) -> "Lines":
        """The lines that are not empty."""
        kept = [row for row, text in enumerate(self.texts) if text]
        return Lines(self.path, [self.numbers[i] for i in kept], [self.texts[i] for i in kept])

    def parse(self, words: list[str], rows: np.ndarray, dtype: DTypeLike, kind: str) -> np.ndarray:
        """Words as numbers, where word i lies on row `rows[i]` and should be `kind`."""
        numbers = to_numbers(words, dtype)
        if numbers is None:
            low, high = 0, len(words)
            while high - low > 1:
                middle = (low + high) // 2
                is_good = to_numbers(words[low:middle], dtype) is not None
                low, high = (middle, high) if is_good else (low, middle)
            raise self.error(rows[low], f"expected {kind}, but found {shown(words[low])}.")
        values = numbers["value"] if numbers.dtype.names else numbers
        overflows = np.isinf(values)
        overflows[overflows] = ["inf" not in words[i].lower() for i in np.flatnonzero(overflows)]
        self.reject(overflows, rows, lambda i: f"{shown(words[i])} is too large for float64.")
        return numbers

    def weights(self, written: dict[int, str]) -> np.ndarray | None:
        """A weight for each row, from those written on some, or None if there are none."""
        if not written:
            return None
        weights, rows = np.ones(len(self.texts)), np.array(list(written))
        weights[rows] = self.parse(list(written.values()), rows, np.float64, "a row weight")
        return weights

    def reject_repeats(self, indices: np.ndarray, rows: np.ndarray) -> None:
        """Raises if a row has an index twice. `rows` is sorted."""
        same_row = rows[1:] == rows[:-1]
        if (same_row & (indices[1:] <= indices[:-1])).any():
            ordered = indices[np.lexsort((indices, rows))]
            repeated = same_row & (ordered[1:] == ordered[:-1])
            self.reject(repeated, rows, lambda i: f"index {ordered[i]} occurs twice.")


def to_numbers(words: list[str], dtype: DTypeLike) -> np.ndarray | None:
    """One number a word, or None if any is not one. A structured dtype reads `a:b`."""
    if not all(words):  # loadtxt would skip an empty word
        return None
    if not words:
        return np.empty(0, dtype)
    try:
        numbers = np.loadtxt(words, dtype, comments=None, delimiter=":", ndmin=2)
    except ValueError:
        return None
    return numbers[:, 0] if numbers.shape == (len(words), 1) else None


def row_of_each(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    """The row of each entry, given how many entries each row has."""
    return np.repeat(np.arange(len(counts)), np.asarray(counts, np.int64))


def place_of_each(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    """The place of each entry within its row."""
    rows = row_of_each(counts)
    return np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def read_lines(
    path: StrPath, limit: float, encoding: str | None = None, *, prompt: bool = False
) -> Iterator[Lines]:
    """The lines of a file of at most `limit` characters, however packed and encoded.

    If `prompt`, those of a pipe are given as they come.
    """
    number, unended, length = 1, [], 0
    is_own = path is not STANDARD_INPUT
    with open(path if is_own else 0, "rb", closefd=is_own) as file:
        try:
            for text in _chunks(path, file, limit, encoding, prompt):
                if "\0" in text:
                    line = number + text.count("\n", 0, text.index("\0"))
                    raise file_error(path, "this is binary data, not text.", line)
                *texts, rest = text.split("\n")
                length += len(texts[0] if texts else rest)
                if length > MAX_LINE:
                    cause = f"the line is longer than the limit of {MAX_LINE:,} characters."
                    raise file_error(path, cause, number)
                if texts:
                    texts[0], unended, length = "".join([*unended, texts[0]]), [], len(rest)
                    if "\ufeff" in text or "\ufeff" in texts[0]:  # joined files have many marks
                        texts = [line.removeprefix("\ufeff") for line in texts]
                    yield Lines(path, range(number, number + len(texts)), texts)
                    number += len(texts)
                unended.append(rest)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                number += error.object.count(b"\n", 0, error.start)
            cause = (
                f"the bytes at or after this line are not text in {encoding or 'one encoding'}. "
                "Name the right one with encoding=, or save the file as UTF-8."
            )
            raise file_error(path, cause, number) from error
        except DAMAGE as error:
            cause = f"the file is truncated or damaged at or after this line ({error})."
            raise file_error(path, cause, number) from error


def _chunks(
    path: StrPath, file: io.BufferedReader, limit: float, encoding: str | None, prompt: bool
) -> Iterator[str]:
    """The text in pieces, in which every line ends with a line feed."""
    held, size, stored = [], 0, os.fstat(file.fileno()).st_size
    source, newlines = unpacked(file), io.IncrementalNewlineDecoder(None, translate=True)
    text, is_measured = "\n", source is not file and file.seekable()
    read = source.read1 if prompt and source is file else source.read
    for text in decoded(iter(lambda: read(CHUNK), b""), encoding):
        held.append(newlines.decode(text))
        size += len(text)
        if max(stored, size) > limit:
            raise file_error(path, f"the file is larger than the limit of {limit:,} characters.")
        # Text that grows too fast is held back, so that a refusal need not wait for its parsing.
        if not is_measured or size <= MAX_GROWTH * (file.tell() - _READ_AHEAD):
            yield from held
            held = []
        elif size > FREE_GROWTH:
            cause = f"the file unpacks to over {MAX_GROWTH} times its size. If so meant, unpack it."
            raise file_error(path, cause)
    yield from held
    if not text.endswith("\n"):
        yield "\n"


def unpacked(file: io.BufferedReader) -> io.BufferedReader:
    start = file.peek(8)
    return next((undo(file) for magic, undo in _UNPACKERS.items() if re.match(magic, start)), file)
