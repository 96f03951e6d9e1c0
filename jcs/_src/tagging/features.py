"""What a tagger does to texts or rows before it fits or ranks. All of it runs on the host."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.host import few_columns, require_width, take_columns
from jcs._src.tagging import text

KINDS = ("tfidf", "unit", "raw")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Features:
    """From the input of a tagger to the rows that its model takes.

    Attributes:
        kind: For "tfidf" a count c becomes (1 + log c)·idf. Only "raw" rows keep their lengths.
        width: The columns of the input, or the terms of the vocabulary.
        names: Those of the columns, if they have any; or the terms.
        prefix: None for a matrix. For texts, as in `terms`.
        used: The columns that are kept, or None for all.
        idf: For "tfidf". It is zero for a column that training never saw.
    """

    kind: str
    width: int
    names: list[str] | None
    prefix: int | None
    used: np.ndarray | None
    idf: np.ndarray | None

    @classmethod
    def of(cls, X: Any, names: list[str] | None, prefix: int) -> tuple["Features", Any]:
        """Raw features for a result of `as_input`, and what they make of it."""
        if isinstance(X, list):
            columns = {}
            if not (X := text.counts(X, prefix, columns, grow=True)).nnz:
                raise ValueError("No text in X has a word. Pass some that do.")
            return cls("raw", len(columns), list(columns), prefix, None, None), X
        used = few_columns(X)
        features = cls("raw", X.shape[1], names, None, used, None)
        return features, X if used is None else take_columns(X, used)

    def weighted_as(self, kind: str, seen: Any) -> "Features":
        """Of another kind, for the raw rows `seen`. The idf is that of scikit-learn."""
        if kind != "tfidf":
            return dataclasses.replace(self, kind=kind)
        uses = (seen != 0).sum(axis=0)
        idf = np.where(uses > 0, 1 + np.log((1 + seen.shape[0]) / (1 + uses)), 0)
        return dataclasses.replace(self, kind=kind, idf=idf.astype(np.float32))

    def __call__(self, X: Any) -> Any:
        """The rows that the model takes, in NumPy or SciPy."""
        X = as_input(X, self.names if self.prefix is None else None)
        if isinstance(X, list) != (self.prefix is not None):
            wanted = "a list of texts" if self.prefix is not None else f"{self.width} numbers a row"
            raise TypeError(f"The tagger was fitted on {wanted}. Pass X in that form.")
        if self.prefix is not None:
            return self.weigh(text.counts(X, self.prefix, self._columns, grow=False))
        require_width(X, self.width)
        return self.weigh(X if self.used is None else take_columns(X, self.used))

    def weigh(self, X: Any) -> Any:
        """From raw rows. A sparse matrix keeps every entry, even if it becomes zero."""
        if self.kind == "raw":
            return X
        if isinstance(X, np.ndarray) and self.idf is None:
            X = _over(X, np.abs(X).max(1, keepdims=True))  # or the squares might overflow
            return _over(X, np.linalg.norm(X, axis=1, keepdims=True))
        X = scipy.sparse.csr_array(X) if isinstance(X, np.ndarray) else X
        x, lengths = X.data.astype(float), X.indptr[1:] - X.indptr[:-1]
        if self.idf is not None:
            if (x < 0).any():
                raise ValueError("Some features are negative, but tf-idf is for counts.")
            x = np.where(x < 1, x, 1 + np.log(np.maximum(x, 1))) * self.idf[X.indices]
        starts, lengths = X.indptr[:-1][lengths > 0], lengths[lengths > 0]
        x = _over(x, np.maximum.reduceat(np.abs(x), starts).repeat(lengths))
        x = _over(x, np.sqrt(np.add.reduceat(x * x, starts)).repeat(lengths))
        return scipy.sparse.csr_array((x, X.indices, X.indptr), X.shape)

    def name(self, column: int) -> str | int:
        """Of a column of the result: its name, or else its number in the input."""
        column = int(column if self.used is None else self.used[column])
        return column if self.names is None else self.names[column]

    @functools.cached_property
    def _columns(self) -> dict[str, int]:
        return {term: column for column, term in enumerate(self.names or ())}


def as_input(X: Any, names: list[str] | None = None) -> Any:
    """A list of texts; or finite floats, in a NumPy matrix or a CSR one with no duplicates."""
    if (texts := text.as_texts(X)) is not None:
        return texts
    if not (scipy.sparse.issparse(X) or (type(X) is np.ndarray and X.dtype.kind in "biuf")):
        from jcs._src.tagging.inputs import as_numbers

        X = as_numbers(X, names)
    if X.ndim != 2:
        raise ValueError(f"X has shape {X.shape}. Pass a list of texts, or one sample a row.")
    if X.dtype.kind == "c":
        raise TypeError("X is complex, but a tagger is for real data. Stack its two parts.")
    X = X if X.dtype in (np.float32, np.float64) else X.astype(float)
    if scipy.sparse.issparse(X):
        X = X if isinstance(X, scipy.sparse.csr_array) else scipy.sparse.csr_array(X)
        if not X.has_canonical_format:
            (X := X.copy()).sum_duplicates()
    if not np.isfinite(entries(X)).all():
        raise ValueError("Some features in X are missing or infinite. Fill them in first.")
    return X


def are_counts(X: Any) -> bool:
    return bool(((entries(X) >= 0) & (entries(X) % 1 == 0)).all())


def entries(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _over(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return x / np.where(sizes > 0, sizes, 1)
