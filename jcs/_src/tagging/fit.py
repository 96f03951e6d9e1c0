"""`fit_tagger`."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, Unpack

import jax
import numpy as np
import scipy.sparse
from jaxtyping import PRNGKeyArray

from jcs._src.checks import as_key, as_nonnegative, column_names
from jcs._src.kernels.runtime.programs import is_eager
from jcs._src.sparse import DenseLike, MatrixLike, is_sparse
from jcs._src.tagging.calibration import USUAL_THRESHOLD, Calibration, best_threshold
from jcs._src.tagging.features import as_input
from jcs._src.tagging.inputs import as_scipy
from jcs._src.tagging.measures import MAX_HELD_OUT, folds, held_out, joined, outcomes
from jcs._src.tagging.ranked import FIRST_DEPTH
from jcs._src.tagging.search import FEWEST_HELD_OUT, Search
from jcs._src.tagging.settings import Given, Settings
from jcs._src.tagging.sparse_weights import SparseWeights
from jcs._src.tagging.tagger import Tagger, scored
from jcs._src.tagging.targets import as_targets
from jcs._src.tagging.trials import Training, Trial

Tags = Collection[Collection[str]] | Collection[Collection[int]] | Collection[str]

MAX_DEPTH = 256  # of the places that are calibrated, which are twice a usual row's labels
SAMPLE_ROWS = 256  # on which rounded weights are tried


def fit_tagger(
    key: PRNGKeyArray,
    X: Collection[str] | MatrixLike,
    Y: Tags | MatrixLike,
    *,
    sample_weight: DenseLike | None = None,
    label_names: Sequence[str] | Sequence[int] | None = None,
    feature_names: Sequence[str] | None = None,
    progress: Callable[[str], Any] | None = None,
    **settings: Unpack[Given],
) -> Tagger:
    """Learns to tag texts or rows, and chooses how on rows that it holds out.

    It compares models by their results, so it runs on the host and cannot be traced.

    Args:
        key: For the held-out rows, and any code.
        X: A list of texts; or one sample a row, dense or sparse.
        Y: A list of tags for each row, a matrix of 0 and 1, or one class a row.
        sample_weight: A weight for each row. Zero leaves it out.
        label_names: For the columns of a matrix Y, unless it is a data frame.
        feature_names: The same for X.
        progress: Is called with a line on each trial, as `print` can be.
        **settings: Any of those in `Tagger.settings`. The others are chosen.

    Examples:
        >>> texts = ["Rye bread", "Green tea", "Bread and tea"] * 20
        >>> tags = [["baking"], ["drinks"], ["baking", "drinks"]] * 20
        >>> jcs.fit_tagger(jax.random.key(0), texts, tags).predict(["Tea?"])
        [['drinks']]
    """
    if not is_eager(key, sample_weight):
        raise TypeError("fit_tagger cannot be traced. Use fit_sparse_labels under jit or vmap.")
    key, given = as_key(key), Settings.of(settings)
    with jax.enable_x64(False):  # so that a tagger is the same, and loads, whatever that flag says
        data, names, has_columns = _training(key, X, Y, sample_weight, label_names, feature_names)
        tagger = _fit(data, names, given, progress or (lambda _: None))
    return dataclasses.replace(tagger, has_columns=has_columns)


def _fit(data: Training, names: list[Any], given: Settings, tell: Callable[[str], Any]) -> Tagger:
    rows, seed = len(data.weights), np.asarray(jax.random.key_data(data.key))[::-1].tolist()
    search = Search(first := Trial(data, held_out(data.weights, seed)), given, tell)
    chosen, held = search.best(), int(first.is_held.sum())
    estimate = {"rows": held, "precision": search.estimate(chosen) if held else None}

    tell(f"fitting all {rows} rows")
    whole = Trial(data, np.zeros(rows, bool))
    (features, X), model = whole.features(chosen), whole.model(chosen)
    if isinstance(model, SparseWeights) and chosen.bits == 8:
        model = model.rounded(X[:: -(-rows // SAMPLE_ROWS)])
    bits = getattr(getattr(model, "regressor", model), "bits", 32)

    depth = int(np.clip(2 * np.ceil(data.Y.nnz / rows), FIRST_DEPTH, MAX_DEPTH))
    if held < FEWEST_HELD_OUT:
        own = outcomes(scored(model, chosen.decoder, X, depth), data.Y, data.weights)
        calibration, threshold = Calibration.assumed(best_threshold(own)), USUAL_THRESHOLD
    else:
        others = (Trial(data, part) for part in folds(data.weights, seed, MAX_HELD_OUT)[1:])
        seen = joined(trial.outcomes(chosen, depth) for trial in itertools.chain([first], others))
        calibration = Calibration.of(seen)
        threshold = best_threshold(seen._replace(scores=calibration(seen.scores)))
    threshold = threshold if given.threshold is None else given.threshold
    used = dataclasses.asdict(chosen.but(bits=bits, threshold=threshold))
    propensities = whole.propensities.astype(np.float32)
    return Tagger(used, names, estimate, propensities, features, model, calibration)


def _training(
    key: PRNGKeyArray, X: Any, Y: Any, sample_weight: Any, label_names: Any, feature_names: Any
) -> tuple[Training, list[Any], bool]:
    """The rows that have weight, and the last two results of `_labels`."""
    names, X = column_names(X) if feature_names is None else feature_names, as_input(X)
    is_text = isinstance(X, list)
    if not (rows := len(X) if is_text else X.shape[0]) or not (is_text or X.shape[1]):
        raise ValueError("X needs some rows and some features.")
    if is_text and feature_names is not None:
        raise ValueError("feature_names is for a matrix X, but X holds texts. Leave it out.")
    names = None if is_text else _names(names, X.shape[1], "feature_names")
    Y, label_names, has_columns = _labels(Y, rows, label_names)
    weights = _weights(sample_weight, rows)
    if len(kept := np.flatnonzero(weights)) < rows:
        X, Y = [X[i] for i in kept] if is_text else X[kept], Y[kept]
    if not Y.nnz:
        raise ValueError("No row of Y has a label. Pass some that do.")
    return Training(key, X, Y, weights[kept], names), label_names, has_columns


def _labels(Y: Any, rows: int, names: Any) -> tuple[Any, list[Any], bool]:
    """A CSR matrix of ones, the name of each column, and whether Y was a matrix."""
    columns = column_names(Y) if names is None else names
    is_one_column = columns is not None and len(columns) == 1 and not is_sparse(Y)
    form = "matrix" if is_one_column and np.isin(np.array(Y, object), (0, 1)).all() else None
    targets = as_targets(as_scipy(Y), rows, form)
    matrix: Any = scipy.sparse.csr_array(targets.matrix, dtype=np.float32)
    matrix.eliminate_zeros()
    if targets.form.endswith("matrix"):
        count = matrix.shape[1]
        return matrix, _names(columns, count, "label_names") or list(range(count)), True
    if names is not None:
        raise ValueError("label_names is for a matrix Y, but Y holds the tags. Leave it out.")
    return matrix, targets.classes.tolist(), False


def _names(names: Any, count: int, argument: str) -> list[Any] | None:
    if names is None:
        return None
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    if len(names) != count or not all(isinstance(name, str | int) for name in names):
        raise ValueError(f"{argument} must be {count} strings or integers, one for each column.")
    return names


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = as_nonnegative(sample_weight, "sample_weight", float).astype(float)
    if weights.shape != (rows,) or not weights.any():
        raise ValueError(f"sample_weight must hold a weight for each of {rows} rows, not all zero.")
    return weights
