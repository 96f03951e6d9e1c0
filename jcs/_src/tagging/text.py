"""From texts in any script to counts of their terms."""

import itertools
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import regex
import scipy.sparse

# Where spaces do not part the words, or as in Korean part them with their endings, each character
# and each pair of neighbours is a term.
_SCRIPTS = "Han", "Hiragana", "Katakana", "Hangul", "Thai", "Lao", "Khmer", "Myanmar", "Tibetan"
_LETTER = r"[[\p{L}ー]&&[ー" + "".join(rf"\p{{{script}}}" for script in _SCRIPTS) + "]]"
_CHARACTER = regex.compile(rf"{_LETTER}\p{{M}}*", regex.V1)
_UNSPACED = regex.compile(rf"(?:{_CHARACTER.pattern})+", regex.V1)
_WORD = regex.compile(r"\w+(?:[+#]+(?!\w))?|[\p{So}\p{Sc}]")  # as in c++; emoji and $ count too
_INVISIBLE = regex.compile(r"\p{Default_Ignorable_Code_Point}")

BLOCK = 2**13  # texts whose terms exist as strings at once


def terms(text: str, prefix: int) -> list[str]:
    """The case-folded words, and the first `prefix` letters of each, as in `bake*`."""
    characters = []
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
        for run in map(_CHARACTER.findall, _UNSPACED.findall(text)):
            characters += run + [a + b for a, b in itertools.pairwise(run)]
        text = _UNSPACED.sub(" ", text) if characters else text
    words = _WORD.findall(text.casefold())
    starts = [word[:prefix] + "*" for word in words if len(word) >= prefix] if prefix else []
    return words + starts + characters


def counts(texts: Iterable[str], prefix: int, columns: dict[str, int], *, grow: bool) -> Any:
    """A CSR row for each text. A term that `columns` lacks is added to it, or else skipped."""
    pieces, lengths, texts = [np.zeros(0, np.int32)], [0], iter(texts)
    while rows := [terms(text, prefix) for text in itertools.islice(texts, BLOCK)]:
        if grow:
            rows = [[columns.setdefault(term, len(columns)) for term in row] for row in rows]
        else:
            rows = [[columns[term] for term in row if term in columns] for row in rows]
        lengths += map(len, rows)
        pieces.append(np.fromiter(itertools.chain.from_iterable(rows), np.int32))
    indices, shape = np.concatenate(pieces), (len(lengths) - 1, len(columns))
    starts = np.cumsum(lengths, dtype=np.int32 if len(indices) < 2**31 else np.int64)
    X = scipy.sparse.csr_array((np.ones(len(indices)), indices, starts), shape)
    X.sum_duplicates()
    return X


def as_texts(X: Any) -> list[str] | None:
    """The texts of a list, an array or a column of them, or None if it holds none."""
    if isinstance(X, str | bytes):
        raise TypeError("X is one text. Pass a list of texts, even if it holds just one.")
    is_numbers = getattr(getattr(X, "dtype", None), "kind", "O") in "biufc"
    shape = getattr(X, "shape", [0])
    if not is_numbers and tuple(shape[1:]) == (1,) and not hasattr(X, "dtype"):
        cells = np.ravel(X)  # of a table with one column
        return as_texts(cells) if cells.dtype.kind in "OU" else None
    if is_numbers or len(shape) != 1 or not isinstance(X, Iterable):
        return None
    items = X.to_pylist() if hasattr(X, "to_pylist") else list(X)  # pyright: ignore[reportAttributeAccessIssue]
    if items and isinstance(items[0], list) and any(isinstance(x, str) for x in items[0]):
        raise TypeError("X holds lists of words. Join each row's into one text, with spaces.")
    if items and not any(isinstance(item, str | bytes) for item in items):
        return None
    for row, item in enumerate(items):
        if not isinstance(item, str):
            raise TypeError(
                f"X[{row}] is {item!r:.60}, but must be a text. Decode bytes, and write '' for a "
                "text that is missing."
            )
    return items
