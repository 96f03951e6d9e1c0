"""Ranking rows on the host by a `CompressedLabels`. Only decoding compiles, and not by length."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from jcs._src.host import take_columns
from jcs._src.linalg import next_power_of_two
from jcs._src.models.labels import CompressedLabels, DecoderFunction, depth_for
from jcs._src.models.linear import LinearModel
from jcs._src.models.narrowing import Narrowed
from jcs._src.models.principal import PrincipalCode
from jcs._src.models.projection import projection_decode
from jcs._src.operators.diagonal import Diagonal
from jcs._src.precision import shifted
from jcs._src.tagging.methods import DECODERS
from jcs._src.tagging.ranked import (
    Ranked,
    best_of,
    in_blocks,
    kth_highest,
    reaching,
    require_finite,
)

BLOCK_ROWS, BLOCK_SCORES = 2**13, 2**22


def rank(model: CompressedLabels, decoder: DecoderFunction | str | None, X: Any, k: int) -> Ranked:
    """The k best labels for each row of a NumPy or CSR matrix. A `Diagonal` code is no code."""
    decode, (m, labels) = (
        DECODERS[decoder] if isinstance(decoder, str) else decoder,
        model.code.shape,
    )

    def block(X: Any, k: int) -> Ranked:
        h = regressed(model.regressor, X)
        if isinstance(model.code, Diagonal) and decode in (None, projection_decode):
            return best_of(*reaching(h, kth_highest(h, k)), k)
        padded = np.pad(h, [(0, next_power_of_two(len(h)) - len(h)), (0, 0)])
        found = model._decode(jax.device_put(padded), depth_for(k, model.code), decode)
        parts = found.indices, found.values, found.status
        indices, values, status = (np.array(x)[: len(h)] for x in parts)
        require_finite(values)
        scores = np.where(indices < labels, values, -np.inf)
        top = np.arange(len(h))[:, None], np.lexsort((indices, -scores))[:, :k]
        return Ranked(indices[top], scores[top], status)

    size = min(max(BLOCK_SCORES // next_power_of_two(m), 1), BLOCK_ROWS)
    return in_blocks(block, X, k, labels, size, model.regressor.intercept.dtype)


def most_labels(model: CompressedLabels) -> int:
    """How many a row can be given. A random code tells apart only half as many as it has rows."""
    m, labels = model.code.shape
    return labels if isinstance(model.code, Diagonal | PrincipalCode) else min(m // 2 or 1, labels)


def regressed(model: Any, X: Any) -> np.ndarray:
    """`model.predict(X)` for a linear model, from the weights of the features that X uses."""
    if isinstance(model, Narrowed):
        return regressed(model.model, take_columns(X, np.asarray(model.features)))
    X, used = shifted(X, model.origin, "X"), slice(None)
    if not isinstance(X, np.ndarray):
        used, places = np.unique(X.indices, return_inverse=True)
        X = scipy.sparse.csr_array((X.data, places, X.indptr), (X.shape[0], len(used)))
    W, intercept = _weights(model, used), model.at_origin if model.origin else model.intercept
    with np.errstate(over="ignore", invalid="ignore"):
        require_finite(h := X.astype(W.dtype, copy=False) @ W + np.asarray(intercept))
    return h


def of_label(model: CompressedLabels, label: int) -> tuple[np.ndarray, np.ndarray]:
    """Every feature, and its weight for a label."""
    W = _weights(model.regressor, slice(None))
    if isinstance(model.code, Diagonal):
        return np.arange(len(W)), W[:, label]
    atom = np.asarray(model.code.columns(label))
    return np.arange(len(W)), W @ atom / (isinstance(model.code, PrincipalCode) or atom @ atom)


def _weights(model: Any, features: Any) -> np.ndarray:
    if isinstance(model, LinearModel):
        return np.asarray(model.weights)[features]
    return model.on_host(features)
