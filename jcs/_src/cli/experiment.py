"""Fitting, decoding and scoring, for compressed labels and for one-against-all."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcs._src.cli.task import Task
from jcs._src.metrics import precision_at_k
from jcs._src.models.labels import fit_compressed_labels
from jcs._src.models.principal import principal_code
from jcs._src.models.projection import projection_decode
from jcs._src.models.ridge import fit_ridge
from jcs._src.operators.base import Operator
from jcs._src.operators.hadamard import hadamard_rows, srht
from jcs._src.operators.random import gaussian, rademacher
from jcs._src.operators.sparse_columns import expander, sparse_sign
from jcs._src.recovery.correlation import correlation_decode
from jcs._src.recovery.cosamp import cosamp, subspace_pursuit
from jcs._src.recovery.foba import foba
from jcs._src.recovery.htp import htp
from jcs._src.recovery.lasso import lasso_lars
from jcs._src.recovery.omp import omp
from jcs._src.recovery.result import Recovery
from jcs._src.recovery.ssmp import ssmp
from jcs._src.status import Status, check

RANKS = (1, 3, 5)
BASELINE_ENTRIES = 2**28  # the most weights or scores that one-against-all may hold

RANDOM_CODES: dict[str, Callable[..., Operator]] = {
    "hadamard_rows": hadamard_rows,
    "srht": srht,
    "gaussian": gaussian,
    "rademacher": rademacher,
    "sparse_sign": lambda key, m, n: sparse_sign(key, m, n, degree=min(m, 8)),
    "expander": lambda key, m, n: expander(key, m, n, degree=min(-(-m // 2), 8)),
}
CODES = [*RANDOM_CODES, "principal"]
DECODERS: dict[str, Callable[..., Recovery]] = {
    "omp": omp,
    "nonnegative_omp": functools.partial(omp, nonnegative=True),
    "foba": foba,
    "cosamp": cosamp,
    "subspace_pursuit": subspace_pursuit,
    "htp": htp,
    "ssmp": ssmp,
    "lasso_lars": lasso_lars,
    "correlation_decode": correlation_decode,
    "projection_decode": projection_decode,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    m: int | None
    k: int
    l2: float
    code: str | None
    decoder: str | None
    seed: int


def run(task: Task, settings: Settings) -> dict[str, Any]:
    (rows, features), labels = task.X_train.shape, task.Y_train.shape[1]
    m = settings.m or min(400, labels if labels <= 32 else max(32, labels // 2))
    k = min(settings.k, labels)
    code = settings.code or ("expander" if settings.decoder == "ssmp" else "hadamard_rows")
    decoder = settings.decoder or ("projection_decode" if code == "principal" else "omp")
    if m > 2 * labels:
        raise ValueError(f"--m is {m}, but there are only {labels} labels. Pass a smaller --m.")
    notes = ["Times include compilation."]

    def fit_compressed() -> Any:
        if code == "principal":
            A = principal_code(task.Y_train, m)
        else:
            A = RANDOM_CODES[code](jax.random.key(settings.seed), m, labels)
        X, Y = task.X_train, task.Y_train
        return fit_compressed_labels(X, Y, A, l2=settings.l2, intercept=True)

    def fit_baseline() -> Any:
        return fit_ridge(task.X_train, task.Y_train, l2=settings.l2, intercept=True)

    def decode(model: Any) -> Any:
        return model.predict(task.X_test, k, decoder=DECODERS[decoder])

    compressed, baseline = _evaluate(task, fit_compressed, decode, notes), None
    if max(features, rows, task.X_test.shape[0]) * labels <= BASELINE_ENTRIES:
        baseline = _evaluate(task, fit_baseline, lambda model: model.predict(task.X_test), notes)
    else:
        notes.append("One-against-all is left out: it would not fit in memory.")
    return {
        "data": {
            "source": task.source,
            "train_rows": rows,
            "test_rows": task.X_test.shape[0],
            "features": features,
            "labels": labels,
        },
        "settings": dataclasses.asdict(Settings(m, k, settings.l2, code, decoder, settings.seed)),
        "compressed": compressed,
        "one_against_all": baseline,
        "notes": notes,
    }


def _evaluate(
    task: Task, fit: Callable[[], Any], predict: Callable[[Any], Any], notes: list[str]
) -> dict[str, Any]:
    start = time.perf_counter()
    model = _noting(jax.block_until_ready(fit()), "fits", notes)
    fitted = time.perf_counter()
    scores = jax.block_until_ready(predict(model))
    predicted = time.perf_counter()
    if isinstance(scores, Recovery):
        _noting(scores, "decoded rows", notes)
    # With fewer labels than the rank, the missing ones count as wrong.
    ranks = {rank: min(rank, task.Y_test.shape[1]) for rank in RANKS}
    return {
        "precision": {
            str(rank): float(np.mean(precision_at_k(task.Y_test, scores, top))) * top / rank
            for rank, top in ranks.items()
        },
        "model_bytes": sum(leaf.nbytes for leaf in jax.tree.leaves(model)),
        "fit_seconds": fitted - start,
        "predict_seconds": predicted - fitted,
    }


def _noting(result: Any, what: str, notes: list[str]) -> Any:
    """Raises if there is no answer, and notes where the answer is only the best available."""
    codes = np.asarray(result.status)
    if (codes >= Status.NONFINITE).any():
        check(result)
    for code, count in zip(*np.unique(codes[codes > 0], return_counts=True), strict=True):
        notes.append(f"{count} of {codes.size} {what} ended with status {Status(code).name}.")
    return result
