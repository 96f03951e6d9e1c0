"""What the readers return, and how pieces of it are joined and cut."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.io.errors import StrPath

# The attributes of an ARFF file by name, each with its nominal values: none if it is numeric.
Coding = dict[str, tuple[str, ...]]
# A NumPy array or a SciPy CSR array, as the file decides. A union would make every user narrow it.
DenseOrSparse = Any
LabelChoice = StrPath | int | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Features and labels on the host, one sample a row.

    Attributes:
        X: The features in float64, as a NumPy array or a SciPy CSR array; or texts, as a NumPy
            vector of Python strings.
        Y: The labels or targets: a float64 matrix, dense or CSR, with a column for each. From a
            single-label svmlight file it is a vector, of int64 if written as integers.
        feature_names: A name for each column of X, or None if the format has no names.
        label_names: The same for Y.
        sample_weight: The row weights of an ARFF or svmlight file, or None if it has none.
        zero_based: Whether the features of an svmlight or XC file counted from 0.
        feature_coding: The ARFF attributes behind X by name, each with its nominal values in
            the order coded, or `()` if it is numeric.
        label_coding: The same for Y.

    Examples:
        >>> data = jcs.data.Dataset(np.eye(3), np.array([1, -1, 1]))
        >>> data.rows(0, 2)
        Dataset(X: dense (2, 3), Y: dense (2,))
    """

    X: DenseOrSparse
    Y: DenseOrSparse
    feature_names: list[str] | None = None
    label_names: list[str] | None = None
    sample_weight: np.ndarray | None = None
    zero_based: bool | None = None
    feature_coding: Coding | None = None
    label_coding: Coding | None = None

    @property
    def y(self) -> np.ndarray:
        """The only target, as a vector. A nominal one counts its `label_coding` from 0.

        Classes are int64, unless any is missing and so NaN.
        """
        if self.Y.ndim == 1:
            return self.Y
        targets = len(self.label_coding) if self.label_coding else self.Y.shape[1]
        if targets != 1:
            raise ValueError(
                f"The data has {targets} labels, but y is for one. Use Y, or read the file with "
                "labels= the name of one column."
            )
        values = next(iter(self.label_coding.values())) if self.label_coding else ()
        y = self.Y @ (np.arange(len(values), dtype=float) if is_one_hot(values) else np.ones(1))
        return y.astype(np.int64) if values and not np.isnan(y).any() else y

    @property
    def is_text(self) -> bool:
        """Whether X holds texts."""
        return self.X.ndim == 1

    def rows(self, start: int, stop: int | None = None) -> "Dataset":
        """Rows `start` to `stop`. `rows(0, 0)` is all that `like=` needs, and small to save."""
        weight = None if self.sample_weight is None else self.sample_weight[start:stop]
        return replace(self, X=self.X[start:stop], Y=self.Y[start:stop], sample_weight=weight)

    def __repr__(self) -> str:
        X, Y = (
            f"{'sparse' if scipy.sparse.issparse(M) else 'dense'} {M.shape}"
            for M in (self.X, self.Y)
        )
        return f"Dataset(X: {f'{len(self.X)} texts' if self.is_text else X}, Y: {Y})"


@dataclass(frozen=True)
class Options:
    """The options of `read`."""

    labels: LabelChoice | None = None
    n_features: int | None = None
    n_labels: int | None = None
    zero_based: bool | None = None
    like: Dataset | None = None
    ignore: tuple[str, ...] = ()
    weighted: bool | None = None
    encoding: str | None = None
    is_labels: bool = False  # whether the file is the second of a pair
    # A model's features and labels, which a header must match. None stands for any labels.
    model_widths: tuple[int, int | None] | None = None

    @property
    def is_for_prediction(self) -> bool:
        return self.model_widths is not None and self.model_widths[1] is None


def is_one_hot(values: tuple[str, ...]) -> bool:
    """Whether an attribute with these nominal values has a column for each."""
    return len(values) not in (0, 2)


def csr(values: np.ndarray, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Any:
    """A CSR array with sorted int32 indices and no stored zeros."""
    coordinates = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
    matrix = scipy.sparse.csr_array((values, coordinates), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def concatenate(pieces: list[Dataset]) -> Dataset:
    def stack(parts: list[Any]) -> Any:
        if scipy.sparse.issparse(parts[0]):
            return scipy.sparse.vstack(parts, format="csr")
        return np.concatenate(parts)

    weight = None
    if any(piece.sample_weight is not None for piece in pieces):
        weight = stack(
            [np.ones(p.X.shape[0]) if p.sample_weight is None else p.sample_weight for p in pieces]
        )
    X, Y = stack([piece.X for piece in pieces]), stack([piece.Y for piece in pieces])
    return replace(pieces[0], X=X, Y=Y, sample_weight=weight)


def in_blocks(pieces: Iterable[Dataset], size: int) -> Iterator[Dataset]:
    """The same rows, cut anew into blocks of `size` and a last one that may be shorter."""
    held, count = [], 0
    for piece in pieces:
        held.append(piece)
        count += piece.X.shape[0]
        if count >= size:
            joined = concatenate(held)
            for start in range(0, count - size + 1, size):
                yield joined.rows(start, start + size)
            held, count = [joined.rows(count - count % size)], count % size
    if count:
        yield concatenate(held)
