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
from jcs._src.sparse import DenseLike, MatrixLike
from jcs._src.tagging.calibration import Calibration, Outcomes, best_threshold
from jcs._src.tagging.features import as_input
from jcs._src.tagging.inputs import as_scipy
from jcs._src.tagging.measures import MAX_HELD_OUT, held_out
from jcs._src.tagging.ranked import FIRST_DEPTH
from jcs._src.tagging.search import Search
from jcs._src.tagging.settings import Given, Settings
from jcs._src.tagging.sparse_weights import SparseWeights
from jcs._src.tagging.tagger import Tagger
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
    key, given, tell = as_key(key), Settings.of(settings), progress or (lambda _: None)
    data, names, classes = _training(key, X, Y, sample_weight, label_names, feature_names)
    weights = data.weights
    seed = np.asarray(jax.random.key_data(key))[::-1].tolist()
    search = Search(Trial(data, held_out(weights, seed)), given, tell)
    chosen, held = search.best(), int(search.trial.is_held.sum())
    estimate = {"rows": held, "precision": search.estimate(chosen) if held else None}
    seen = _held_out_outcomes(search.trial, chosen, seed)
    calibration = Calibration.of(seen)
    if (threshold := given.threshold) is None:
        threshold = best_threshold(seen._replace(scores=calibration(seen.scores)))

    tell(f"fitting all {len(weights)} rows")
    whole = Trial(data, np.zeros(len(weights), bool))
    (features, rows), model = whole.features(chosen), whole.model(chosen)
    if isinstance(model, SparseWeights) and chosen.bits == 8:
        model = model.rounded(rows[:: -(-len(weights) // SAMPLE_ROWS)])
    bits = getattr(getattr(model, "regressor", model), "bits", 32)
    used = dataclasses.asdict(chosen.but(bits=bits, threshold=threshold))
    propensities = whole.propensities.astype(np.float32)
    return Tagger(used, names, estimate, propensities, features, model, calibration, classes)


def _training(
    key: PRNGKeyArray, X: Any, Y: Any, sample_weight: Any, label_names: Any, feature_names: Any
) -> tuple[Training, list[Any], np.ndarray | None]:
    """The rows that have weight, and the last two results of `_labels`."""
    names, X = column_names(X) if feature_names is None else feature_names, as_input(X)
    is_text = isinstance(X, list)
    if not (rows := len(X) if is_text else X.shape[0]) or not (is_text or X.shape[1]):
        raise ValueError("X needs some rows and some features.")
    if is_text and names is not None:
        raise ValueError("feature_names is for a matrix X, but X holds texts. Leave it out.")
    names = None if is_text else _names(names, X.shape[1], "feature_names")
    Y, label_names, classes = _labels(Y, rows, label_names)
    weights = _weights(sample_weight, rows)
    if len(kept := np.flatnonzero(weights)) < rows:
        X, Y = [X[i] for i in kept] if is_text else X[kept], Y[kept]
    if not Y.nnz:
        raise ValueError("No row of Y has a label. Pass some that do.")
    return Training(key, X, Y, weights[kept], names), label_names, classes


def _held_out_outcomes(first: Trial, settings: Settings, seed: Any) -> Outcomes:
    """Of the first trial, and of further ones with other rows held out until there are enough."""
    if not (held := first.is_held.sum()):
        return Outcomes(np.zeros((0, 1)), np.zeros((0, 1), bool), np.zeros(0), np.zeros(0))
    folds = range(1, min(5, -(-MAX_HELD_OUT // held)))
    others = (Trial(first.data, held_out(first.data.weights, seed, fold)) for fold in folds)
    depth = int(np.clip(2 * np.ceil(first.Y.nnz / first.Y.shape[0]), FIRST_DEPTH, MAX_DEPTH))
    parts = [trial.outcomes(settings, depth) for trial in itertools.chain([first], others)]
    return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))


def _labels(Y: Any, rows: int, names: Any) -> tuple[Any, list[Any], np.ndarray | None]:
    """A CSR matrix of ones, the name of each column, and those again if they are integer tags."""
    targets = as_targets(as_scipy(Y), rows)
    matrix: Any = scipy.sparse.csr_array(targets.matrix, dtype=np.float32)
    matrix.eliminate_zeros()
    if targets.form.endswith("matrix"):
        names = _names(column_names(Y) if names is None else names, matrix.shape[1], "label_names")
        return matrix, names or list(range(matrix.shape[1])), None
    if names is not None:
        raise ValueError("label_names is for a matrix Y, but Y holds the tags. Leave it out.")
    classes = targets.classes
    return matrix, classes.tolist(), classes if classes.dtype.kind in "iu" else None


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
    weights = as_nonnegative(sample_weight, "sample_weight", float)
    if weights.shape != (rows,) or not weights.any():
        raise ValueError(f"sample_weight must hold a weight for each of {rows} rows, not all zero.")
    return weights
