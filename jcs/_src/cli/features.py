"""What the command does to features before it fits or predicts."""

from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.io.errors import file_error

FEATURES = ("tfidf", "unit", "raw")


def prepared(X: Any, features: str, idf: np.ndarray | None) -> Any:
    """For "tfidf", a count c becomes (1 + log c)·idf. Only "raw" rows keep their lengths."""
    if features == "tfidf":
        assert idf is not None
        X = scipy.sparse.csr_array(X, copy=True)
        X.data = np.where(X.data < 1, X.data, 1 + np.log(np.maximum(X.data, 1))) * idf[X.indices]
    return X if features == "raw" else unit_rows(X)


def inverse_frequencies(X: Any) -> np.ndarray:
    """1 + log((1 + rows) / (1 + rows with the feature)), as in scikit-learn."""
    return (1 + np.log((1 + X.shape[0]) / (1 + (X != 0).sum(axis=0)))).astype(np.float32)


def require_counts(path: str, X: Any) -> None:
    if (entries(X) < 0).any():
        raise file_error(path, "some features are negative, but tf-idf is for counts.")


def are_counts(X: Any) -> bool:
    return bool(((entries(X) >= 0) & (entries(X) % 1 == 0)).all())


def unit_rows(X: Any) -> Any:
    largest = abs(X).max(axis=1)  # or the squares might overflow
    X = _divided(X, largest.toarray() if scipy.sparse.issparse(X) else largest)
    return _divided(X, np.sqrt((X * X).sum(axis=1)))


def entries(matrix: Any) -> np.ndarray:
    return matrix.data if scipy.sparse.issparse(matrix) else matrix


def _divided(X: Any, sizes: np.ndarray) -> Any:
    return scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ X
