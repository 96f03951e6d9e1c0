"""The codes and decoders that the command knows by name."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
from jcs._src.status import Status, check

RANDOM_CODES: dict[str, Callable[..., Operator]] = {
    "hadamard_rows": hadamard_rows,
    "srht": srht,
    "gaussian": gaussian,
    "rademacher": rademacher,
    "sparse_sign": lambda key, m, n: sparse_sign(key, m, n, degree=min(m, 8)),
    "expander": lambda key, m, n: expander(key, m, n, degree=min(-(-m // 2), 8)),
}
CODES = [*RANDOM_CODES, "principal", "none"]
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


def make_code(name: str, m: int, Y: Any, seed: int) -> Operator:
    labels = Y.shape[1]
    if name == "none":
        return Diagonal(jax.device_put(np.ones(labels, np.float32)))
    if name == "principal":
        return principal_code(Y, m)
    return RANDOM_CODES[name](jax.random.key(seed), m, labels)


def require_size(code: str | None, m: int | None, labels: int) -> None:
    if m and m > 2 * labels:
        raise ValueError(f"--m is {m}, but there are only {labels} labels. Pass a smaller --m.")
    if code == "none" and m not in (None, labels):
        raise ValueError(f"--m is {m}, but --code none has one regressor a label. Leave out --m.")


def usual_code(decoder: str | None) -> str:
    return "expander" if decoder == "ssmp" else "hadamard_rows"


def usual_decoder(code: str) -> str:
    return "omp" if code in RANDOM_CODES else "projection_decode"


def status_notes(result: Any, what: str) -> list[str]:
    """Raises if there is no answer, and notes where the answer is only the best available."""
    codes = np.asarray(result.status)
    if (codes >= Status.NONFINITE).any():
        check(result)
    return [
        f"{count} of {codes.size} {what} ended with status {Status(code).name}."
        for code, count in zip(*np.unique(codes[codes > 0], return_counts=True), strict=True)
    ]
