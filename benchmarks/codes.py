"""The steps of compressed labels, on CiteULike's tags."""

import functools
from typing import Any

import jax
import numpy as np

import jcs
from benchmarks.harness import Race, benchmark
from benchmarks.tagging import parts
from jcs._src.tagging.features import Features


@functools.cache
def _model(quick: bool) -> tuple[jcs.CompressedLabels, Any, Any, jcs.data.Dataset, Any]:
    train, test = parts("citeulike8k", quick)
    raw, counts = Features.of(train.X, None, 0)
    X, queries = (raw.weighted_as("tfidf", counts)(M.X).astype(np.float32) for M in (train, test))
    code = jcs.hadamard_rows(jax.random.key(0), 64 if quick else 256, train.Y.shape[1])
    model = jcs.fit_compressed_labels(X, train.Y, code, l2=4, intercept=True, rtol=0.02)
    return model, X, queries, train, test.Y


@benchmark
def rough_fit(quick: bool) -> Race:
    from sklearn.linear_model import Ridge

    model, X, _, train, _ = _model(quick)
    targets = np.asarray(train.Y @ model.code.T)

    def compare(ours: Any, theirs: Any) -> str:
        fits = (
            (np.asarray(ours.weights), np.asarray(ours.intercept)),
            (theirs.coef_.T, theirs.intercept_),
        )
        own, peers = (((X @ W + b - targets) ** 2).sum() + 4 * (W * W).sum() for W, b in fits)
        assert own <= 1.02 * peers
        return f"objective {own / peers:.4f} of the peer's"

    return Race(
        f"Ridge to `rtol=0.02`, sparse {X.shape[0]}×{X.shape[1]}, {targets.shape[1]} targets",
        "scikit-learn, `tol=0.05`",
        lambda: jcs.fit_ridge(X, targets, l2=4, intercept=True, rtol=0.02),
        lambda: Ridge(4, solver="sparse_cg", tol=0.05).fit(X, targets),
        compare,
    )


def _ranking_race(job: str, peer: str, quick: bool, change: Any) -> Race:
    model, _, queries, _, truth = _model(quick)

    def compare(*rankings: jcs.Ranking) -> str:
        ours, theirs = (float(jcs.metrics.precision_at_k(truth, r, 5).mean()) for r in rankings)
        assert ours >= (0.8 if quick else 0.99) * theirs
        return f"precision@5 {ours:.3f}; the peer's {theirs:.3f}"

    ours = functools.partial(change(model), queries, 5)
    job = (
        f"Ranking {truth.shape[1]} labels for {truth.shape[0]} rows, m={model.code.shape[0]}, {job}"
    )
    return Race(job, peer, ours, lambda: model.rank(queries, 5), compare)


@benchmark
def amp(quick: bool) -> Race:
    return _ranking_race(
        "by `amp`", "our OMP", quick, lambda m: functools.partial(m.rank, decoder=jcs.amp)
    )


@benchmark
def quantized(quick: bool) -> Race:
    return _ranking_race("from 4-bit weights", "our float32", quick, lambda m: m.quantize(4).rank)
