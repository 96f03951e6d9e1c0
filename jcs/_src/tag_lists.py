"""Guessing that what was passed as a matrix is really a list of tags for each row."""

from typing import Any

import numpy as np
from jaxtyping import Array

ENCODE_TAGS = "If its rows are lists of tags, make a label matrix with jcs.data.encode_tags."


def tags_hint(Y: Any) -> str:
    """A sentence to end an error about Y with, if its rows could be lists of tags."""
    if not isinstance(Y, np.ndarray) or not Y.size:
        return ""
    if Y.dtype.kind in "iu":
        could_be = Y.ndim == 2 and Y.max() > 1
    elif Y.dtype.kind == "U":
        could_be = Y.ndim == 2
    else:
        could_be = any(isinstance(row, list | tuple | set | np.ndarray) for row in Y.flat[:100])
    return f" {ENCODE_TAGS}" if could_be else ""


def unless_tag_lists(Y: Array | np.ndarray, name: str = "Y") -> Array | np.ndarray:
    """Dense labels, unless they are lists of tags that happen to be of one length.

    As a matrix, those would give every label to every row, and no two labels the same value.
    """
    if tags_hint(Y) and Y.min() > 0 and Y.max() > Y.shape[1] > 1 and np.diff(np.sort(Y)).all():
        raise ValueError(
            f"{name} has rows such as {Y[0, :5].tolist()}, which would make every label true. "
            f"{ENCODE_TAGS} "
            f"If they are grades, pass {name} > 0, or use ndcg_at_k with graded=True."
        )
    return Y


def refuse_tag_lists(Y: Any, M: Any, name: str) -> None:
    """Refuses as targets many lists of Python integers that recur, but never within one list.

    `Y` is what the user gave, and `M` is the array made of it.
    """
    if not (isinstance(Y, list | tuple) and len(Y) >= 16 and isinstance(Y[0], list | tuple)):
        return
    if {type(item) for item in Y[0]} != {int} or not tags_hint(M):
        return
    used = np.unique(M)
    columns_share = sum(len(np.unique(column)) for column in M.T) > len(used)
    if used[0] >= 0 and 2 * len(used) <= M.size and columns_share and np.diff(np.sort(M)).all():
        raise ValueError(
            f"{name} has rows such as {Y[0][:5]}. {ENCODE_TAGS} "
            f"If they are numbers to predict, pass numpy.array({name})."
        )
