"""CiteULike's tags: what `jcs fit` makes of them beside a label tree, and the steps on the way."""

import functools
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jcs._src.cli.commands import tagger_of
from jcs._src.cli.features import inverse_frequencies, prepared
from jcs._src.cli.training import Settings, Trainer

import jcs
from benchmarks.harness import Race, Study, benchmark, peak_memory


def _data(name: str, quick: bool) -> list[jcs.data.Dataset]:
    parts = (jcs.data.fetch(name, split=split) for split in ("train", "test"))
    return [part.rows(0, 900 if quick else None) for part in parts]


def _tfidf(train: jcs.data.Dataset, test: jcs.data.Dataset) -> list[Any]:
    idf = inverse_frequencies(train.X)
    return [prepared(part.X, "tfidf", idf).astype(np.float32) for part in (train, test)]


def _row(truth: Any, top: Any, seconds: float, folder: str) -> dict[str, Any]:
    top = np.minimum(top, truth.shape[1] - 1)
    hits = truth[np.arange(len(top))[:, None], top].toarray()
    return {
        **{f"P@{k}": hits[:, :k].mean() for k in (1, 3, 5)},
        "Fit and predict, s": seconds,
        "Saved, MB": sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e6,
        "Peak MB": peak_memory(),
    }


def _choose(name: str, given: Settings, quick: bool) -> tuple[Settings, str]:
    train, start = _data(name, quick)[0], time.perf_counter()
    settings = Trainer(train.X, train.Y, None, 0, lambda _: None).choose(given)
    return settings, f"{time.perf_counter() - start:.0f} s, {peak_memory():,.0f} MB"


def _ours(name: str, settings: Settings, quick: bool) -> dict[str, Any]:
    train, test = _data(name, quick)
    start = time.perf_counter()
    tagger = tagger_of(
        Trainer(train.X, train.Y, None, 0, print), settings, train, train.label_names
    )
    with tempfile.TemporaryDirectory() as folder:
        tagger.save(f"{folder}/model.npz")
        top = np.concatenate([ranking.labels for ranking, _ in tagger.rank(test.X, 5)])
        return _row(test.Y, top, time.perf_counter() - start, folder)


def _tree(name: str, quick: bool) -> dict[str, Any]:
    from napkinxc.models import PLT

    train, test = _data(name, quick)
    X, queries = map(scipy.sparse.csr_matrix, _tfidf(train, test))
    labels = train.Y.tolil().rows.tolist()
    with tempfile.TemporaryDirectory() as folder:
        model, start = PLT(folder, threads=os.cpu_count(), seed=0), time.perf_counter()
        model.fit(X, labels)
        top = model.predict(queries, top_k=5)
        return _row(test.Y, top, time.perf_counter() - start, folder)


def _apart(fn: Any, *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


@benchmark
def tree(quick: bool) -> Study:
    jobs = {
        "citeulike8k": (8311, [Settings(), Settings(m=256)]),
        "citeulike": (52946, [Settings()]),
    }
    if quick:
        jobs = {"citeulike8k": (8311, [Settings("tfidf", 1.0, m=512, decoder="omp")])}
    rows, run = [], (lambda fn, *args: fn(*args)) if quick else _apart
    for name, (labels, choices) in jobs.items():
        peer = run(_tree, name, quick)
        rows.append({"Labels": f"{labels:,}", "Model": "napkinXC"} | peer)
        for given in choices:
            settings, cost = run(_choose, name, given, quick)
            ours = run(_ours, name, settings, quick)
            assert ours["P@1"] > (0.5 if quick else 1) * peer["P@1"], (ours, peer)
            flags = f" --m {given.m}" if given.m else ""
            rows.append(
                {"Labels": f"{labels:,}", "Model": f"`jcs fit{flags}`"}
                | ours
                | {
                    "Speed-up": peer["Fit and predict, s"] / ours["Fit and predict, s"],
                    "Chosen": "m={m}, {decoder}, {features}, l2={l2:g}".format(**vars(settings)),
                    "Choosing": cost,
                }
            )
    method = (
        "CiteULike's 20,780 training and 5,195 test rows. `jcs fit` first chooses its settings on "
        "the training rows alone, at the cost in the last column. Then a fresh process fits with "
        "them, saves, and ranks the test rows, once, with tf-idf and compilation included. "
        "napkinXC's label tree has its default settings and is given tf-idf. Neither time includes "
        "imports or reading the data. The peak is that of the whole process, which imports JAX "
        "on both sides. The aims for 8,311 labels are half the tree's time and a tenth of its size."
    )
    return Study("Many labels, beside a label tree", method, rows)


@functools.cache
def _model(quick: bool) -> tuple[jcs.CompressedLabels, Any, Any, jcs.data.Dataset, Any]:
    train, test = _data("citeulike8k", quick)
    X, queries = _tfidf(train, test)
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
