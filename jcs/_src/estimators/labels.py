"""Many labels, through a code."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from jcs._src.checks import static_int
from jcs._src.columns import Names, aligned, column_names
from jcs._src.estimators.base import (
    Data,
    Estimator,
    Seed,
    as_number,
    draw,
    reported,
    row_weights,
    with_float64,
)
from jcs._src.estimators.padding import narrowed, on_padded_rows, padded
from jcs._src.estimators.targets import Form, Targets, as_targets, f1_of_rows, in_form
from jcs._src.models.labels import FEW_LABELS, DecoderFunction, depth_for, fit_compressed_labels
from jcs._src.models.principal import PrincipalCode, principal_code
from jcs._src.models.projection import projection_decode
from jcs._src.operators.base import Operator
from jcs._src.operators.diagonal import Diagonal
from jcs._src.operators.hadamard import hadamard_rows

Labels = Data | Collection[Collection[str] | Collection[int]]

USUAL_SIZE = 512


class CompressedLabelClassifier(Estimator):
    """`fit_compressed_labels` as an estimator.

    y holds a list of tags for each row, or is a matrix of 0 and 1 with a column for each label,
    or a vector with one class for each row. `predict` answers in the same form. Tags and classes
    are strings or integers.

    `is_classifier` is False for it, since scikit-learn would then try to stratify the folds of a
    search, and refuse lists of tags.

    Args:
        n_components: The rows of the code, and so the number of regressions. With at least as many
            as there are labels, nothing is compressed, and `code` and `decoder` are not used.
            "auto" compresses only over 1024 labels, to 512 rows.
        alpha: The ridge penalty.
        fit_intercept: Whether to fit intercepts.
        threshold: A label is predicted if it scores above this. A true label's target is 1.
        k: The most labels to predict for a row.
        code: A function `(key, m, n)` that draws the code, or `principal_code`.
        decoder: A function such as `amp`. The default is that of `CompressedLabels.predict`.
        class_weight: A weight for each label; with "balanced", inversely proportional to its uses.
            The weight of a row is multiplied by the mean of those of its labels.
        rtol: As for `fit_ridge`: a looser and quicker fit of a large sparse X.
        max_steps: As for `fit_ridge`.
        random_state: The seed of the code.

    Attributes:
        classes_: The labels, sorted; for a matrix, the indices of its columns.
        n_components_: The rows of the code.
        model_: The `CompressedLabels`. Its labels are indices into `classes_`.

    Examples:
        >>> from jcs.sklearn import CompressedLabelClassifier
        >>> tags = [["red"], ["red", "round"], []]
        >>> CompressedLabelClassifier(alpha=0.1).fit(np.eye(3), tags).predict(np.eye(3)).tolist()
        [['red'], ['red', 'round'], []]
    """

    _form: Form

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        threshold: float = 0.5,
        k: int | None = None,
        code: Callable[..., Operator] = hadamard_rows,
        decoder: DecoderFunction | None = None,
        class_weight: Mapping[Any, float] | Literal["balanced"] | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.threshold = threshold
        self.k = k
        self.code = code
        self.decoder = decoder
        self.class_weight = class_weight
        self.rtol = rtol
        self.max_steps = max_steps
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    @with_float64
    def fit(self, X: Data, y: Labels, sample_weight: ArrayLike | None = None) -> Self:
        """Fits the labels that y holds."""
        features = self._validated(X)
        rows, columns = features.shape
        targets, self._label_names = as_targets(y, rows), column_names(y)
        if not len(targets.classes):
            raise ValueError("No row of y has a label. Pass some that do.")
        weights = row_weights(sample_weight, rows) * _row_factors(
            self.class_weight, targets, self._label_names
        )
        Y = targets.matrix.astype(features.dtype)
        used = Y[row_weights(weights, rows) > 0]
        features, Y, weights = padded(features, Y, weights)
        model = fit_compressed_labels(
            features,
            Y,
            self._code(used),
            l2=as_number(self.alpha, "alpha"),
            intercept=self.fit_intercept,
            sample_weight=weights,
            rtol=self.rtol,
            max_steps=self.max_steps,
        )
        regressor = narrowed(reported(model).regressor, columns)
        self.model_ = dataclasses.replace(model, regressor=self._named(regressor, features))
        self.classes_, self.n_components_ = targets.classes, model.code.shape[0]
        self._form, self._most_labels = targets.form, int(used.sum(1).max())
        return self

    def decision_function(self, X: Data) -> np.ndarray:
        """Score − `threshold` for each row and label. A label that is not decoded scores zero.

        For a vector of two classes, it is the second's score less the first's.
        """
        labels, values = self._decoded(X)
        scores = np.zeros((len(labels), len(self.classes_) + 1), values.dtype)
        np.put_along_axis(scores, labels, values, 1)
        if self._form == "classes" and len(self.classes_) == 2:
            return scores[:, 1] - scores[:, 0]
        return scores[:, :-1] - as_number(self.threshold, "threshold")

    def predict(self, X: Data) -> np.ndarray | scipy.sparse.csr_array:
        """The labels of each row, in the form of the y that was fitted.

        Tags come as an array of lists, each with its best tag first.
        """
        labels, scores = self._decoded(X)
        if self._form == "classes":
            best = np.where(labels < len(self.classes_), scores, -np.inf).argmax(1)
            # Where nothing is decoded, all classes tie and the first wins.
            return self.classes_.take(labels[np.arange(len(labels)), best], mode="wrap")
        is_chosen = scores[:, : self.k] > as_number(self.threshold, "threshold")
        return in_form(is_chosen, labels[:, : self.k], self.classes_, self._form)

    def score(self, X: Data, y: Labels, sample_weight: ArrayLike | None = None) -> float:
        """The mean F1 of the rows, which for a vector of classes is the accuracy.

        A label that the fit never saw counts as missed.
        """
        answer: Any = self.predict(X)
        rows, y = answer.shape[0], aligned(y, self._label_names, "y")
        true, predicted = (as_targets(labels, rows, self._form) for labels in (y, answer))
        weights = row_weights(sample_weight, rows)
        return float(np.average(f1_of_rows(true, predicted), weights=weights))

    def _code(self, Y: Any) -> Operator:
        labels = Y.shape[1]
        if self.n_components == "auto":
            m = labels if labels <= FEW_LABELS else USUAL_SIZE
        else:
            m = static_int(self.n_components, "n_components")
        if m >= labels:
            return Diagonal(jnp.asarray(np.ones(labels, Y.dtype)))
        if self.code is principal_code:
            return principal_code(Y, m)
        return draw(self.code, "code", self.random_state, m, labels)

    @with_float64
    def _decoded(self, X: Data) -> tuple[np.ndarray, np.ndarray]:
        """Labels and their scores, best first. An empty place holds the number of labels, and 0."""
        queries, code = self._queries(X), self.model_.code
        k = 1 if self.k is None else static_int(self.k, "k")
        m, labels = code.shape
        if isinstance(code, Diagonal | PrincipalCode):  # no fit to overfit, so decode generously
            depth = min(max(k, 2 * self._most_labels, 10), labels)
        else:
            depth = depth_for(max(k, min(self._most_labels, m // 2)), code)
        decoder = projection_decode if m == labels else self.decoder
        decode = functools.partial(self.model_.predict, k=depth, decoder=decoder)
        found: Any = reported(on_padded_rows(decode, queries))
        order = np.lexsort((found.indices, -found.values))
        places = np.arange(len(order))[:, None], order
        return found.indices[places], found.values[places]


def _row_factors(class_weight: Any, targets: Targets, names: Names) -> np.ndarray:
    """The mean weight of the labels of each row, or 1 for a row with none."""
    Y, labels = targets.matrix, targets.classes.tolist()
    if class_weight == "balanced":
        uses = Y.sum(0)
        factors = uses.sum() / np.maximum(np.count_nonzero(uses) * uses, 1)
    elif isinstance(given := {} if class_weight is None else class_weight, Mapping):
        labels = names if names and given.keys() & names else labels
        if unseen := given.keys() - labels:  # no error, since a fold may lack a rare label
            warnings.warn(f"class_weight has labels that y lacks: {unseen}.", stacklevel=3)
        named = {label: as_number(weight, "class_weight") for label, weight in given.items()}
        factors = np.array([named.get(label, 1.0) for label in labels])
    else:
        raise ValueError(f"class_weight is {class_weight!r}. Pass a dict, 'balanced' or None.")
    counts = Y.sum(1)
    return np.where(counts > 0, Y @ factors / np.maximum(counts, 1), 1)
