"""From lists of tags to a label matrix."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from jcs._src.io.dataset import csr
from jcs._src.io.text import row_of_each

Tag = TypeVar("Tag", bound=int | str)


def encode_tags(
    tags: Iterable[Iterable[Tag]], *, names: Iterable[Tag] | None = None
) -> tuple[scipy.sparse.csr_array, list[Tag]]:
    """A CSR matrix of 0 and 1 from each row's tags, and the tag that each column stands for.

    Args:
        tags: For each row, a list or set of integers or of strings. It may be empty, and a tag
            that it repeats counts once.
        names: The tags of the columns, in order: the training set's for a test set, or `range(q)`
            to make tag j column j. A tag that is not among them is an error. By default they are
            the tags that occur, sorted.

    Examples:
        >>> Y, names = jcs.data.encode_tags([["sea", "boat"], [], ["sea"]])
        >>> Y.toarray().tolist(), names
        ([[1.0, 1.0], [0.0, 0.0], [0.0, 1.0]], ['boat', 'sea'])
    """
    if scipy.sparse.issparse(tags) or hasattr(tags, "columns"):
        raise TypeError(f"tags is a {type(tags).__name__}. Pass a list or a column of lists.")
    rows = [set(_tags(row, f"tags[{i}]")) for i, row in enumerate(_items(tags, "tags"))]
    used = set().union(*rows)
    if len({isinstance(tag, str) for tag in used}) > 1:
        raise TypeError("tags mixes integers and strings. Make them all of one kind.")
    if isinstance(names, set | frozenset):
        raise TypeError("names is a set, which has no order. Pass a list.")
    names = sorted(used) if names is None else _tags(names, "names")
    column = {name: j for j, name in enumerate(names)}
    if len(column) < len(names):
        repeat = next(name for j, name in enumerate(names) if column[name] != j)
        raise ValueError(f"names holds {repeat!r} twice. List each tag once.")
    if unknown := used - column.keys():
        raise ValueError(
            f"names lacks {len(unknown)} of the tags, such as {min(unknown)!r}. Encode all the "
            "rows together before you split them, or remove those tags from the rows."
        )
    columns = np.array([column[tag] for row in rows for tag in row], np.int32)
    shape = len(rows), len(names)
    return csr(np.ones(len(columns)), row_of_each([*map(len, rows)]), columns, shape), names


def _items(value: Any, name: str) -> list[Any]:
    for method in ("to_pylist", "to_list", "tolist"):  # these give Python's own scalars
        if hasattr(value, method):
            value = getattr(value, method)()
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise TypeError(
            f"{name} is {value!r:.60}, but must be a list. Split a string into its tags, and "
            "write [] for a row with none."
        )
    return list(value)


def _tags(value: Any, name: str) -> list[Any]:
    tags = [tag.item() if hasattr(tag, "item") else tag for tag in _items(value, name)]
    for tag in tags:
        if isinstance(tag, bool) or not isinstance(tag, int | str):
            raise TypeError(
                f"{name} holds {tag!r:.60}, but a tag is an integer or a string. Convert it, or "
                "leave it out if it is missing."
            )
    return tags
