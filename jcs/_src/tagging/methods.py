"""What the names of codes and decoders stand for, and the choices among them that need no trial."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jcs._src.models.labels import FEW_LABELS
from jcs._src.models.principal import principal_code
from jcs._src.models.projection import projection_decode
from jcs._src.operators.base import Operator
from jcs._src.operators.diagonal import Diagonal
from jcs._src.operators.hadamard import hadamard_rows, srht
from jcs._src.operators.random import gaussian, rademacher
from jcs._src.operators.sparse_columns import expander, sparse_sign
from jcs._src.recovery.amp.decoder import amp
from jcs._src.recovery.convex.lasso import lasso_lars
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.greedy.correlation import correlation_decode
from jcs._src.recovery.greedy.cosamp import cosamp, subspace_pursuit
from jcs._src.recovery.greedy.foba import foba
from jcs._src.recovery.greedy.htp import htp
from jcs._src.recovery.greedy.ols import ols
from jcs._src.recovery.greedy.omp import omp
from jcs._src.recovery.greedy.ssmp import ssmp

RANDOM_CODES: dict[str, Callable[..., Operator]] = {
    "hadamard_rows": hadamard_rows,
    "srht": srht,
    "gaussian": gaussian,
    "rademacher": rademacher,
    "sparse_sign": lambda key, m, n: sparse_sign(key, m, n, degree=min(m, 8)),
    "expander": lambda key, m, n: expander(key, m, n, degree=min(-(-m // 2), 8)),
}
DECODERS: dict[str, Callable[..., Recovery]] = {
    "omp": omp,
    "nonnegative_omp": functools.partial(omp, nonnegative=True),
    "ols": ols,
    "foba": foba,
    "cosamp": cosamp,
    "subspace_pursuit": subspace_pursuit,
    "htp": htp,
    "ssmp": ssmp,
    "amp": amp,
    "lasso_lars": lasso_lars,
    "correlation_decode": correlation_decode,
    "projection_decode": projection_decode,
}


def make_code(key: PRNGKeyArray, name: str, m: int, Y: Any) -> Operator:
    if name == "none":
        return no_code(Y.shape[1], np.float32)
    if name == "principal":
        return principal_code(Y, m)
    return RANDOM_CODES[name](key, m, Y.shape[1])


def no_code(labels: int, dtype: Any) -> Operator:
    return Diagonal(jax.device_put(np.ones(labels, dtype)))


def is_worth_compressing(labels: int) -> bool:
    return labels > FEW_LABELS


def usual_m(labels: int) -> int:
    """Half the labels, from 32 to 400; or 512 where they are worth compressing."""
    return 512 if is_worth_compressing(labels) else min(400, max(labels // 2, min(labels, 32)))


def usual_code(decoder: str | None) -> str:
    return "expander" if decoder == "ssmp" else "hadamard_rows"


def usual_decoder(code: str) -> str:
    return "omp" if code in RANDOM_CODES else "projection_decode"


def require_size(code: str | None, m: int | None, labels: int) -> None:
    if m and m > 2 * labels:
        raise ValueError(f"m= is {m}, but there are only {labels} labels. Pass a smaller one.")
    if code == "none" and m not in (None, labels):
        raise ValueError(f"m= is {m}, but the code none has one regressor a label. Leave it out.")
