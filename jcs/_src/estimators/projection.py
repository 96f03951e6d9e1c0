"""Compressing the features with a random operator."""

import warnings
from collections.abc import Callable
from typing import Literal, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils import Tags, TransformerTags
from sklearn.utils.validation import check_is_fitted

from jcs._src.checks import static_int
from jcs._src.estimators.base import Data, Estimator, Seed, draw, with_float64
from jcs._src.estimators.padding import on_padded_rows
from jcs._src.operators.base import Operator
from jcs._src.operators.random import gaussian


class RandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """`X @ A.T` for a random operator A, as a transformer. The result is dense.

    Args:
        n_components: The rows of A. "auto" takes as many as scikit-learn's
            `johnson_lindenstrauss_min_dim` gives for the rows of X and `eps`.
        eps: The relative change in squared distances that "auto" allows.
        operator: A function `(key, m, n)` that draws A, such as `srht` or `sparse_sign`.
        random_state: The seed of the key.

    Attributes:
        n_components_: The rows of A.
        model_: The operator A.

    Examples:
        >>> from jcs.sklearn import RandomProjection
        >>> RandomProjection(8, operator=jcs.srht).fit_transform(np.ones((3, 100))).shape
        (3, 8)
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        eps: float = 0.1,
        operator: Callable[..., Operator] = gaussian,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.operator = operator
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        return tags

    @property
    @with_float64
    def components_(self) -> np.ndarray:
        """A as a dense matrix, which is formed each time that it is read."""
        check_is_fitted(self)
        return np.asarray(self.model_.to_dense())

    def fit(self, X: Data, y: object = None) -> Self:
        """Draws A. Only the shape of X matters."""
        rows, features = self._validated(X).shape
        m = self._size(rows, features)
        self.model_ = draw(self.operator, "operator", self.random_state, m, features)
        self.n_components_ = self._n_features_out = self.model_.shape[0]
        return self

    @with_float64
    def transform(self, X: Data) -> np.ndarray:
        """The measurements of each row."""
        queries = self._queries(X)
        measured = on_padded_rows(lambda X: X @ self.model_.T, queries)
        return measured.astype(queries.dtype, copy=False)

    def _size(self, rows: int, features: int) -> int:
        if self.n_components == "auto":
            m = int(johnson_lindenstrauss_min_dim(rows, eps=self.eps))
            if not 0 < m <= features:
                raise ValueError(
                    f"eps={self.eps} asks for {m} components for {rows} sample(s), but X has "
                    f"{features} feature(s). Raise eps, or pass n_components."
                )
        elif (m := static_int(self.n_components, "n_components")) > features:
            message = f"n_components is {m}, but X has only {features} feature(s). Lower it."
            warnings.warn(message, DataDimensionalityWarning, stacklevel=3)
        return m
