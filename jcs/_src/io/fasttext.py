"""fastText's format: a text a line, among whose words the labels stand as `__label__name`."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from jcs._src.io.dataset import Dataset, csr
from jcs._src.io.text import Lines, row_of_each

# Only the spaces of ASCII part words, as in fastText.
_SPACES = " \t\v\f"
_LABEL = re.compile(r"(?<!\S)__label__(\S+)[ \t\v\f]*", re.ASCII)
_SVMLIGHT = re.compile(r"[-+.,\d\s]*(qid|cost|\d):")


def has_labels(lines: Lines) -> bool:
    """Unless they are all in the comments of what looks like svmlight."""
    found = [text for text in lines.texts if "__label__" in text and _LABEL.search(text)]
    if any("#" not in text.partition("__label__")[0] for text in found):
        return True
    return bool(found) and not any(map(_SVMLIGHT.match, lines.texts))


def label_names(chunks: Iterable[Lines]) -> set[str]:
    return {name for lines in chunks for text in lines.texts for name in _LABEL.findall(text)}


def build(chunks: Iterable[Lines], names: list[str], keeps_blanks: bool) -> Iterator[Dataset]:
    """A blank line is an empty text, or else is skipped."""
    columns = {name: column for column, name in enumerate(names)}
    for lines in chunks:
        rows = [text for text in lines.texts if keeps_blanks or text.strip()]
        labels = [{columns[name] for name in _LABEL.findall(text)} for text in rows]
        places = np.array([column for row in labels for column in row], np.int32)
        shape = len(rows), len(names)
        Y = csr(np.ones(len(places)), row_of_each([*map(len, labels)]), places, shape)
        yield Dataset(np.array(texts(rows), object), Y, label_names=names)


def texts(lines: list[str]) -> list[str]:
    return [_LABEL.sub("", line).strip(_SPACES) for line in lines]
