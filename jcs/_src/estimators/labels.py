"""Many labels, through a code."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, Self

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
from jcs._src.estimators.padding import narrowed, padded
from jcs._src.models.labels import CompressedLabels, DecoderFunction, fit_compressed_labels
from jcs._src.models.principal import principal_code
from jcs._src.operators.base import Operator
from jcs._src.operators.diagonal import Diagonal
from jcs._src.operators.hadamard import hadamard_rows
from jcs._src.tagging import decoding
from jcs._src.tagging.calibration import USUAL_THRESHOLD, Outcomes, best_threshold
from jcs._src.tagging.measures import folds, joined, micro_f1, outcomes, without
from jcs._src.tagging.methods import is_worth_compressing, no_code, usual_m
from jcs._src.tagging.ranked import Ranked, down_to
from jcs._src.tagging.targets import Form, Targets, as_targets, f1_of_rows, in_form

Labels = Data | Collection[Collection[str] | Collection[int]]

ENOUGH_HELD_OUT = 250  # rows, from which to learn a threshold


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
            "auto" takes the one with the best micro-F1 on held-out rows, if it beats 0.5 by more
            than chance. That costs a second fit, or with few rows up to five.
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
        threshold_: The threshold.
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
        threshold: float | Literal["auto"] = "auto",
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
        Y, weights = targets.matrix.astype(features.dtype), row_weights(weights, rows)
        padded_X, padded_Y, _ = padded(features, Y, weights)
        drawn = functools.cache(lambda: self._code(Y))

        def fit(weights: np.ndarray) -> CompressedLabels:
            model = fit_compressed_labels(
                padded_X,
                padded_Y,
                self._code(Y[weights > 0]) if self.code is principal_code else drawn(),
                l2=as_number(self.alpha, "alpha"),
                intercept=self.fit_intercept,
                sample_weight=np.pad(weights, (0, padded_X.shape[0] - rows)),
                rtol=self.rtol,
                max_steps=self.max_steps,
            )
            return dataclasses.replace(
                model, regressor=narrowed(reported(model).regressor, columns)
            )

        model = fit(weights)
        self.model_ = dataclasses.replace(model, regressor=self._named(model.regressor, padded_X))
        self.classes_, self.n_components_ = targets.classes, model.code.shape[0]
        self._form, self.threshold_ = targets.form, USUAL_THRESHOLD
        if self.threshold == "auto" and targets.form != "classes":
            self.threshold_ = self._learned_threshold(fit, features, Y, weights)
        self.threshold_ = self._threshold
        return self

    @with_float64
    def decision_function(self, X: Data) -> np.ndarray:
        """Score − `threshold` for each row and label. A label that is not decoded scores zero.

        For a vector of two classes, it is the second's score less the first's.
        """
        queries, model = self._queries(X), self.model_
        if isinstance(model.code, Diagonal):
            scores = decoding.regressed(model.regressor, queries)
        else:
            labels, values, _ = self._down_to(self._threshold, model, queries)
            scores = np.zeros((len(labels), len(self.classes_) + 1), values.dtype)
            np.put_along_axis(scores, labels, values, 1)
            scores = scores[:, :-1]
        if self._form == "classes" and len(self.classes_) == 2:
            return scores[:, 1] - scores[:, 0]
        return scores - self._threshold

    @with_float64
    def predict(self, X: Data) -> np.ndarray | scipy.sparse.csr_array:
        """The labels of each row, in the form of the y that was fitted.

        Tags come as an array of lists, each with its best tag first.
        """
        queries = self._queries(X)
        labels, scores, _ = self._down_to(self._threshold, self.model_, queries)
        if self._form == "classes":  # Where nothing is decoded, all tie and the first wins.
            return self.classes_.take(labels[:, 0], mode="wrap")
        return in_form(scores > self._threshold, labels, self.classes_, self._form)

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
            m = usual_m(labels) if is_worth_compressing(labels) else labels
        else:
            m = static_int(self.n_components, "n_components")
        if m >= labels:
            return no_code(labels, Y.dtype)
        if self.code is principal_code:
            return principal_code(Y, m)
        return draw(self.code, "code", self.random_state, m, labels)

    def _learned_threshold(self, fit: Any, X: Any, Y: Any, weights: np.ndarray) -> float:
        """From further fits, in each of which some rows have no weight."""
        parts = folds(weights, 0, ENOUGH_HELD_OUT)
        if not (count := np.sum(parts)):
            return USUAL_THRESHOLD
        trials = [(fit(without(weights, is_held)), is_held) for is_held in parts]

        def seen_down_to(bar: float) -> Outcomes:
            return joined(
                outcomes(self._down_to(bar, model, X[rows]), Y[rows], weights[rows])
                for model, rows in trials
            )

        bar = best_threshold(seen := seen_down_to(np.inf))
        if (seen.scores[:, -1] >= bar).any():  # Rows with many labels need more places.
            bar = best_threshold(seen := seen_down_to(bar))
        gain = micro_f1(seen, bar) - micro_f1(seen, USUAL_THRESHOLD)
        return bar if gain > count**-0.5 else USUAL_THRESHOLD

    @property
    def _threshold(self) -> float:
        is_auto = self.threshold == "auto"
        return self.threshold_ if is_auto else as_number(self.threshold, "threshold")

    def _down_to(self, bar: float, model: CompressedLabels, X: Any) -> Ranked:
        """Each row's best labels, including all that score above `bar`, but `k` at most."""
        most = decoding.most_labels(model) if self.k is None else static_int(self.k, "k")
        labels = model.code.shape[1]
        return down_to(bar, functools.partial(self._ranked, model), X, labels, min(most, labels))

    @with_float64
    def _ranked(self, model: CompressedLabels, X: Any, k: int) -> Ranked:
        decoder = None if isinstance(model.code, Diagonal) else self.decoder
        return reported(decoding.rank(model, decoder, X, k))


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
