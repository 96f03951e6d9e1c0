"""The tagger with its defaults: beside two label trees, on other data, on one row, and at scale."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jcs
from benchmarks.harness import SLOW_SECONDS, Study, aim, benchmark, measure
from benchmarks.peers import label_trees

KEY = jax.random.key(0)
# The least precision at 1, 3 and 5.
TARGETS = {
    "citeulike8k": (0.660, 0.485, 0.392),
    "citeulike": (0.655, 0.480, 0.387),
    "cooking": (0.730, 0.460, 0.315),
}
# A child of this process would start from its peak of memory, so a small process stands between.
MEASURED = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
print(time.perf_counter() - start, peak, end="")"""


def parts(name: str, quick: bool) -> list[jcs.data.Dataset]:
    if name == "espgame":  # whose last rows are the usual test set
        found = [jcs.data.fetch(name).rows(*rows) for rows in [(0, 18689), (18689,)]]
    else:
        found = [jcs.data.fetch(name, split=split) for split in ("train", "test")]
    return [part.rows(0, 900 if quick else None) for part in found]


def _write(path: Path, data: jcs.data.Dataset) -> None:
    labels = data.Y.tolil().rows
    if data.is_text:
        names = [f"__label__{name} " for name in data.label_names or ()]
        lines = ["".join(names[i] for i in own) + x for own, x in zip(labels, data.X, strict=True)]
    else:
        X, lines = data.X.tolil(), ["{} {} {}".format(*data.X.shape, data.Y.shape[1])]
        for own, *row in zip(labels, X.rows, X.data, strict=True):
            entries = (f" {j}:{x:g}" for j, x in zip(*row, strict=True))
            lines.append(",".join(map(str, own)) + "".join(entries))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _processes(commands: list[list[Any]], saved: Path, turns: int) -> dict[str, Any]:
    """Runs Python on each command in turn. The last prints its precision, in JSON."""
    env = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    runs, printed = [], ""
    while not runs or (len(runs) < turns and runs[0][0] < SLOW_SECONDS):
        costs = []
        for command in commands:
            whole = [sys.executable, "-c", MEASURED, sys.executable, *command]
            done = subprocess.run(whole, env=env, capture_output=True, text=True)
            assert not done.returncode, done.stderr
            printed, _, last = done.stdout.rpartition("\n")
            costs.append([*map(float, last.split())])
        runs.append((sum(cost[0] for cost in costs), max(cost[1] for cost in costs)))
    precision = json.loads("{" + f"\n{printed}".rpartition("\n{")[2])["precision"]
    return {
        **{f"P@{k}": x for k, x in precision.items()},
        "Start to exit, s": min(runs)[0],
        "Saved, MB": sum(path.stat().st_size for path in [saved, *saved.rglob("*")]) / 1e6,
        "Peak MB": min(runs)[1],
    }


@benchmark
def trees(quick: bool) -> Study:
    rows = []
    for name in ["cooking"] if quick else TARGETS:
        with tempfile.TemporaryDirectory() as folder:
            train, test, model = (Path(folder, file) for file in ("train", "test", "model"))
            for path, data in zip((train, test), parts(name, quick), strict=True):
                _write(path, data)
            fit, evaluate = ["fit", train, "--out", model], ["evaluate", model, test, "--json"]
            ours = _processes([["-m", "jcs", *fit], ["-m", "jcs", *evaluate]], model, 3 - 2 * quick)
            pairs = zip((1, 3, 5), TARGETS[name], strict=True)
            aims = ", ".join(f"{x:.3f}" + " **missed**" * (ours[f"P@{k}"] < x) for k, x in pairs)
            rows.append({"Data": name, "Model": "jcs", **ours, "Target": aims})
            for tree in label_trees.TREES:
                saved = Path(folder, tree)
                command = ["-P", label_trees.__file__, tree, train, test, saved]
                peer = _processes([command], saved, 3 - 2 * quick)
                assert ours["P@3"] > (0.8 if quick else 1) * peer["P@3"], (ours, peer)
                ratio = peer["Start to exit, s"] / ours["Start to exit, s"]
                rows.append({"Data": name, "Model": tree, **peer, "Speed-up of jcs": ratio})
    method = (
        "Whole processes, from the files to the precision on the test rows. For jcs they are "
        "`jcs fit` and `jcs evaluate` with no flags, so the time includes two starts, compilation "
        "with no cache, and the search for settings. Each tree has its defaults and both cores, in "
        "one process that reads the files, forms tf-idf of the words, fits, saves and ranks. A "
        f"time under {SLOW_SECONDS} s is the best of three. On citeulike8k the targets are 1.5 "
        "times napkinXC's speed and 2.5 MB; with all 52,946 labels, 1.5 times that time and 1 GB."
    )
    return Study("Tagging, from start to exit", method, rows)


@benchmark
def quality(quick: bool) -> Study:
    from sklearn.metrics import f1_score

    rows, narrow = [], ["delicious", "bibtex", "corel5k", "espgame"]
    for name in ["corel5k"] if quick else ["citeulike8k", "cooking", *narrow]:
        train, test = parts(name, quick)
        fit = functools.partial(jcs.fit_tagger, KEY, train.X, train.Y)
        labels, chances = (tagger := fit()).rank(test.X, 3)
        hits = test.Y[np.arange(len(labels))[:, None], labels].toarray()
        bins = np.array_split(np.argsort(chances[:, 0]), 10)
        sets = jcs.data.encode_tags(tagger.predict(test.X), names=tagger.label_names)[0]
        row = {
            "Data": name,
            "Test rows": len(labels),
            "Method": tagger.settings["method"],
            "Micro-F1": f1_score(test.Y, sets, average="micro"),
            "Calibration": np.mean([abs(hits[b, 0].mean() - chances[b, 0].mean()) for b in bins]),
            "By chance": np.mean([_spread(chances[b, 0]) for b in bins]),
            "P@3": hits.mean(),
        }
        if name in narrow:
            top = fit(method="one_against_all").rank(test.X, 3)
            plain = float(jcs.metrics.precision_at_k(test.Y, top, 3).mean())
            row["One-against-all"] = f"{plain:.3f}" + " **missed**" * int(
                row["P@3"] < plain - 0.003
            )
        rows.append(row)
    method = (
        "`fit_tagger` with its defaults. Calibration is the mean, over ten equal bins of the test "
        "rows, of the distance between the top tag's probability and the share that is right. The "
        "next column is what perfect probabilities would show on so few rows. The targets are 0.03 "
        "for that, a micro-F1 of 0.31 on citeulike8k, and a P@3 within 0.003 of tuned "
        "one-against-all. espgame is tested on its last 2081 rows."
    )
    return Study("The tagger's sets and probabilities", method, rows)


def _spread(chances: np.ndarray) -> float:
    """The mean distance of a share of independent hits from its expectation."""
    return float(np.sqrt(2 / np.pi * (chances * (1 - chances)).sum()) / len(chances))


@benchmark
def one_row(quick: bool) -> Study:
    from napkinxc.models import PLT

    train, rng, rows = parts("citeulike8k", quick)[0], np.random.default_rng(0), []
    tagger = jcs.fit_tagger(KEY, train.X, train.Y, **({"l2": 2, "k": 32} if quick else {}))
    uses = np.ravel((train.X != 0).sum(0)) + 1

    def for_the_tree(X: Any) -> Any:
        return scipy.sparse.csr_matrix(tagger.features(X), dtype=np.float32)

    def times(rank: Any, queries: list[Any]) -> list[float]:
        found = []
        for row in queries:
            start = time.perf_counter()
            rank(row, 5)
            found.append(1000 * (time.perf_counter() - start))
        return found

    with tempfile.TemporaryDirectory() as folder:
        tree = PLT(folder, threads=os.cpu_count(), seed=0)
        tree.fit(for_the_tree(train.X), train.Y.tolil().rows.tolist())
        tree.set_params(threads=1)
        tagger.rank(train.X[[0]], 5), tree.predict(for_the_tree(train.X[[0]]), 5)
        for low, high in [(1, 4)] if quick else [(1, 4), (5, 40), (41, 400), (401, 4000)]:
            queries = [np.zeros((1, len(uses))) for _ in range(100)]
            for row in queries:
                row[
                    0, rng.choice(len(uses), rng.integers(low, high + 1), False, uses / uses.sum())
                ] = 1
            queries = [*map(scipy.sparse.csr_array, queries)]
            ours, theirs = (
                times(tagger.rank, queries),
                times(tree.predict, [*map(for_the_tree, queries)]),
            )
            ratio = np.median(theirs) / np.median(ours)
            rows.append(
                {"Words": f"{low} to {high}", "jcs, ms": np.median(ours), "Slowest": max(ours)}
                | {"napkinXC, ms": np.median(theirs), "Its slowest": max(theirs)}
                | {"Speed-up": ratio, "Target": aim(ratio, 1)}
            )
    method = (
        "The five best of citeulike8k's tags, for 100 rows of words drawn by their frequency. Each "
        "row is timed once, after one warm-up for all. Times are medians. jcs starts from counts "
        "and ends in probabilities; napkinXC is given tf-idf, and one thread, its quickest here."
    )
    return Study("Tagging one row", method, rows)


def _generated(rows: int, features: int, labels: int) -> tuple[Any, Any]:
    """Three labels by Zipf's law, three words that go with each, and twelve that do not."""
    rng = np.random.default_rng(0)
    tags = (labels ** rng.random((rows, 3))).astype(int)
    own = rng.integers(features, size=(labels, 6))[
        tags.repeat(3, 1), rng.integers(6, size=(rows, 9))
    ]
    words = np.hstack([own, (features ** rng.random((rows, 12))).astype(int)])

    def marks(columns: np.ndarray, width: int) -> Any:
        where = np.indices(columns.shape)[0].ravel(), columns.ravel()
        return scipy.sparse.csr_array((np.ones(columns.size, bool), where), (rows, width))

    return marks(words, features), marks(tags, labels)


@benchmark
def growth(quick: bool) -> Study:
    rows, base = [], np.array([600, 500, 100] if quick else [30_000, 30_000, 10_000])
    given = {"features": "tfidf", "l2": 2, "k": 32, "tilt": 0}
    for factors in [1] if quick else [1, (10, 1, 1), (1, 10, 1), (1, 1, 10), 10]:
        X, Y = _generated(*(sizes := (base * factors).tolist()))
        fit = measure(functools.partial(jcs.fit_tagger, KEY, X, Y, **given), seconds=0)
        rank = measure(functools.partial(fit.answer.rank, X[:5000], 5), seconds=0.3)
        rows.append(
            dict(zip(("Rows", "Features", "Labels"), sizes, strict=True))
            | {"Non-zeros": X.nnz + Y.nnz, "Fit, s": fit.best, "Added MB": fit.memory}
            | {"Ranking 5000 rows, ms": 1000 * rank.best}
        )
    method = (
        "`fit_tagger` on generated words and tags, after compilation, with its settings given so "
        "that every size has the same trials. Words and tags follow Zipf's law."
    )
    return Study("Tagging at ten times the size", method, rows)
