"""The grammar of ARFF: quoting, the header, and rows as cells of text."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jcs._src.io.dataset import Coding
from jcs._src.io.errors import StrPath, file_error, shown
from jcs._src.io.text import Lines, place_of_each, row_of_each

# As in Weka, only ASCII separates words: the spaces of other scripts are part of a value.
_SPACES = "".join(filter(str.isspace, map(chr, range(128))))
_OTHER_SPACE = re.compile(rf"[^\S{_SPACES}]")
_WORD = re.compile(rf"[^{_SPACES},{{}}]+")
# A comment, or at the start of a word a quoted string or a quote that is never closed.
_SPECIAL = re.compile(
    rf"""%.*|(?<![^{_SPACES},{{}}])(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|['"])"""
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|[0-3][0-7]{2}|.)")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_ATTRIBUTE = re.compile(r"\S+\s+([^\s{}]+)(?:\s*\{([^{}]*)\}|\s+([^\s{}]+)(.*))")


class Special(NamedTuple):
    """An attribute that is neither numeric nor nominal."""

    kind: str  # "date", "string" or "relational"
    pattern: str  # of a date, if the file gives one
    line: int


@dataclass(frozen=True)
class Header:
    path: StrPath
    relation: str
    relation_line: int
    data_line: int
    attributes: Coding
    specials: dict[str, Special]


@dataclass(frozen=True)
class Cells:
    """The values written on some rows, as text."""

    lines: Lines
    rows: np.ndarray
    attributes: np.ndarray
    texts: np.ndarray
    is_missing: np.ndarray
    weights: np.ndarray | None

    def of(self, is_kept: np.ndarray) -> "Cells":
        """Those of the attributes that are marked, which are numbered anew."""
        if is_kept.all():
            return self
        own, numbers = is_kept[self.attributes], np.cumsum(is_kept) - 1
        parts = self.rows[own], numbers[self.attributes[own]], self.texts[own], self.is_missing[own]
        return Cells(self.lines, *parts, self.weights)


class _Quotes:
    """Swaps each quoted string for a plain word, so that lines can then simply be split."""

    def __init__(self) -> None:
        self.strings: dict[str, str] = {}

    def hide(self, lines: Lines, row: int) -> str:
        """The line without its comment, its quoted strings, and its words that hold spaces."""
        text = lines.texts[row]
        if "'" in text or '"' in text or "%" in text:
            text = _SPECIAL.sub(functools.partial(self._swap, lines, row), text).rstrip(_SPACES)
        if text.isascii() or not _OTHER_SPACE.search(text):
            return text
        return _WORD.sub(self._keep_whole, text)

    def _swap(self, lines: Lines, row: int, match: re.Match[str]) -> str:
        if match[0].startswith("%"):
            return ""
        if len(match[0]) == 1:
            raise lines.error(row, "a quote is never closed.")
        return self._word_for(_ESCAPE.sub(_unescape, match[0][1:-1])) + " "

    def _keep_whole(self, match: re.Match[str]) -> str:
        return self._word_for(match[0]) if _OTHER_SPACE.search(match[0]) else match[0]

    def _word_for(self, string: str) -> str:
        word = f"\0{len(self.strings)}"  # no text file holds a NUL
        self.strings[word] = string
        return word

    def reveal(self, words: list[str]) -> list[str]:
        return list(map(self.strings.get, words, words)) if self.strings else words


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    if len(code) == 1:
        return _CONTROLS.get(code, code)
    return chr(int(code[1:], 16) if code[0] == "u" else int(code, 8))


def parse_header(path: StrPath, chunks: Iterator[Lines]) -> tuple[Header, Iterator[Lines]]:
    """The header, and the lines after `@data`."""
    relation, relation_line, attributes, specials, last = "", 1, {}, {}, 1
    depth = 0  # of relational attributes, which declare their own up to @end
    chunks = map(_stripped, chunks)
    for lines in chunks:
        last = lines.numbers[-1]
        for row in range(len(lines.texts)):
            quotes = _Quotes()
            text = quotes.hide(lines, row)
            keyword, *words = text.split() or [""]
            if keyword.lower() == "@attribute":
                name, values, special = _attribute(lines, row, text, quotes)
                if not depth:
                    if name in attributes:
                        raise lines.error(row, f"the attribute {shown(name)} is declared twice.")
                    attributes[name] = values
                    specials |= {name: special} if special else {}
                depth += bool(special and special.kind == "relational")
            elif keyword.lower() == "@end" and depth:
                depth -= 1
            elif keyword.lower() == "@relation":
                relation, relation_line = " ".join(quotes.reveal(words)), lines.numbers[row]
            elif text.lower() == "@data":
                if not attributes:
                    raise lines.error(row, "@data comes before any @attribute.")
                if depth:
                    raise lines.error(row, "@data comes before a relational attribute's @end.")
                line = lines.numbers[row]
                header = Header(path, relation, relation_line, line, attributes, specials)
                return header, itertools.chain([lines.after(row)], chunks)
            elif text:
                found = shown(lines.texts[row])
                raise lines.error(row, f"expected @relation, @attribute or @data, not {found}.")
    raise file_error(path, "the file ends before @data. It is truncated.", last)


def _stripped(lines: Lines) -> Lines:
    texts = list(map(str.strip, lines.texts))
    if texts != lines.texts:
        texts = ["" if text.isspace() else text.strip(_SPACES) for text in lines.texts]
    return Lines(lines.path, lines.numbers, texts)


def _attribute(
    lines: Lines, row: int, text: str, quotes: _Quotes
) -> tuple[str, tuple[str, ...], Special | None]:
    match = _ATTRIBUTE.fullmatch(text)
    if not match:
        found = shown(lines.texts[row])
        raise lines.error(row, f"expected @attribute, a name and a type, but found {found}.")
    name, kind = quotes.reveal([match[1], match[3] or ""])
    if match[2] is not None:
        values = tuple(quotes.reveal(match[2].replace(",", " ").split()))
        if not values or len(set(values)) < len(values):
            raise lines.error(row, f"the values of {shown(name)} are empty or repeated.")
        return name, values, None
    if kind.lower() in ("string", "date", "relational"):
        pattern = " ".join(quotes.reveal(match[4].split()))
        return name, (), Special(kind.lower(), pattern, lines.numbers[row])
    if kind.lower() not in ("numeric", "real", "integer"):
        cause = f"{shown(name)} has the unknown type {shown(kind)}. Quote a name that has spaces."
        raise lines.error(row, cause)
    return name, (), None


def data_rows(chunks: Iterator[Lines]) -> Iterator[Lines]:
    """The lines that are neither blank nor comments, in runs that are not empty."""
    for lines in chunks:
        texts = ["" if text.startswith("%") else text for text in lines.texts]
        if any(texts):
            yield Lines(lines.path, lines.numbers, texts).filled()


def parse_cells(lines: Lines, width: int) -> Cells:
    """Splits rows of `width` attributes, each row dense or sparse."""
    quotes = _Quotes()
    texts, indices, counts, is_sparse, weights = [], [], [], [], {}
    for row in range(len(lines.texts)):
        text = quotes.hide(lines, row)
        if text.endswith("}") and (brace := text.rfind("{")) > 0:
            text, weights[row] = text[:brace].rstrip(", \t"), text[brace + 1 : -1]
        is_sparse.append(text.startswith("{"))
        if is_sparse[-1]:
            words = _sparse_words(lines, row, text)
            indices += words[::2]
            words = words[1::2]
        else:
            words = _dense_words(lines, row, text, width)
        texts += words
        counts.append(len(words))

    rows, attributes = row_of_each(counts), place_of_each(counts)
    indexed = np.array(is_sparse)[rows]
    attributes[indexed] = lines.parse(quotes.reveal(indices), rows[indexed], np.int64, "an index")
    outside = (attributes < 0) | (attributes >= width)
    lines.reject(outside, rows, lambda i: f"index {attributes[i]} is outside 0..{width - 1}.")
    lines.reject_repeats(attributes, rows)
    cells = np.array(texts, object)
    is_missing = cells == "?"  # before quotes are revealed: a quoted '?' is an ordinary value
    if quotes.strings:
        cells = np.array(quotes.reveal(texts), object)
    return Cells(lines, rows, attributes, cells, is_missing, lines.weights(weights))


def _dense_words(lines: Lines, row: int, text: str, width: int) -> list[str]:
    words = text.replace(",", " ").split()
    if text.rstrip(", \t").count(",") >= max(len(words), 1):
        raise lines.error(row, "the row has an empty value. Write ? for a missing one.")
    if len(words) != width:
        raise lines.error(row, f"the row has {len(words)} values for {width} attributes.")
    return words


def _sparse_words(lines: Lines, row: int, text: str) -> list[str]:
    if not text.endswith("}"):
        raise lines.error(row, "the sparse row does not end in }. It may be truncated.")
    inside = text[1:-1].rstrip(", \t")
    words = inside.replace(",", " ").split()
    if len(words) % 2 or inside.count(",") not in (0, len(words) // 2 - 1):
        raise lines.error(row, "a sparse row must be {index value, index value, ...}.")
    return words
