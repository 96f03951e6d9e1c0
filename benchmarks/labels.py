"""Compressed labels: against the label trees, on a million labels, and tuned for precision."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jcs
from benchmarks.harness import Race, Study, benchmark, benchmark_on, measure, peak_memory
from benchmarks.peers.label_trees import TREES

KEY = jax.random.key(0)


def _unit_rows(X: Any) -> Any:
    from sklearn.preprocessing import normalize

    return normalize(X)


def _precision(Y: Any, top: Any, k: int) -> float:
    return float(jcs.metrics.precision_at_k(Y, top, k).mean())


def _tree(peer: str, X: Any, Y: Any, queries: Any) -> Callable[[], Any]:
    X, queries = (scipy.sparse.csr_matrix(M, dtype=np.float32) for M in (X, queries))
    labels = Y.tolil().rows.tolist()

    def theirs() -> Any:
        with tempfile.TemporaryDirectory() as folder:
            return TREES[peer](X, labels, queries, f"{folder}/model")

    return theirs


def _tree_race(quick: bool, peer: str) -> Race:
    train, test = (jcs.data.fetch("delicious", split=part) for part in ("train", "test"))
    rows = slice(500 if quick else None)
    X, Y, queries, truth = _unit_rows(train.X[rows]), train.Y[rows], _unit_rows(test.X), test.Y
    queries, truth = queries[rows], truth[rows].toarray()

    def ours() -> Any:
        model = jcs.fit_compressed_labels(X, Y, jcs.principal_code(Y, 256), l2=1.0, intercept=True)
        return jcs.check(model).rank(queries, 5).labels

    def compare(*answers: Any) -> str:
        ours, peers = (np.take_along_axis(truth, np.asarray(top), 1).mean() for top in answers)
        assert ours >= (0.4 if quick else 0.55), ours
        return f"precision@5 {ours:.3f}; the peer's {peers:.3f}"

    job = "delicious, fit and predict, 256 regressors, compilation included"
    return Race(job, peer, ours, _tree(peer, X, Y, queries), compare, target=3, cold=True)


@benchmark
def napkinxc(quick: bool) -> Race:
    return _tree_race(quick, "napkinXC")


@benchmark_on("cpu", "gpu", "tpu")
def citeulike(quick: bool) -> Race:
    from sklearn.feature_extraction.text import TfidfTransformer

    folder, rows = Path(os.environ["JCS_DATA"], "citeulike"), 1500 if quick else None

    def read() -> tuple[Any, Any, Any, Any]:
        train = jcs.data.read(folder / "citeulike8k-train.converted.txt.gz")
        test = jcs.data.read(folder / "citeulike8k-test.converted.txt.gz", like=train)
        tfidf = TfidfTransformer(sublinear_tf=True).fit(train.X)
        X, queries = (tfidf.transform(part.X[:rows]) for part in (train, test))
        return X, train.Y[:rows], queries, test.Y[:rows]

    def ours() -> float:
        X, Y, queries, truth = read()
        code = jcs.hadamard_rows(KEY, 128 if quick else 512, Y.shape[1])
        model = jcs.check(jcs.fit_compressed_labels(X, Y, code, l2=1.0, intercept=True, rtol=1e-4))
        return _precision(truth, model.rank(queries, 5), 5)

    def theirs() -> float:
        *data, truth = read()
        top = np.asarray(_tree("napkinXC", *data)())
        return truth[np.arange(len(top))[:, None], top].mean()

    def compare(ours: float, theirs: float) -> str:
        assert ours >= (0.02 if quick else 0.365), ours
        return f"precision@5 {ours:.3f}; the peer's {theirs:.3f}"

    job = "citeulike, 8311 labels, from the files to the score, 512 Hadamard rows and OMP"
    return Race(
        f"{job}, compilation included", "napkinXC on the CPU", ours, theirs, compare, cold=True
    )


@benchmark
def omikuji(quick: bool) -> Race:
    return _tree_race(quick, "Omikuji")


def _tagged_rows(rows: int, features: int, labels: int) -> tuple[np.ndarray, Any]:
    """A row is noise plus the directions of three labels, which are drawn by Zipf's law."""
    rng = np.random.default_rng(0)
    odds = 1 / np.arange(1, labels + 1)
    drawn = rng.choice(labels, (rows, 3), p=rng.permutation(odds / odds.sum()))
    used, slots = np.unique(drawn, return_inverse=True)
    directions = rng.standard_normal((len(used), features), np.float32)
    X = rng.standard_normal((rows, features), np.float32)
    for column in slots.T:
        X += directions[column]
    entries = np.ones(drawn.size, bool), (np.arange(rows).repeat(3), drawn.ravel())
    return X / (4 * features) ** 0.5, scipy.sparse.csr_array(entries, shape=(rows, labels))


@benchmark
def many(quick: bool) -> Study:
    rows, tested, features, m = (2000, 100, 32, 32) if quick else (100_000, 1000, 256, 256)

    def compressed(X: Any, Y: Any) -> Any:
        return jcs.fit_compressed_labels(X, Y, jcs.hadamard_rows(KEY, m, Y.shape[1]), l2=1.0)

    @jax.jit
    def top_three(model: Any, X: Any) -> Any:
        batches = X.reshape(-1, 100, features)
        return jax.lax.map(lambda x: jax.lax.top_k(model.predict(x), 3)[1], batches).reshape(-1, 3)

    methods = {
        "compressed": (compressed, lambda model, X: model.predict(X, 3).indices),
        "one-against-all": (lambda X, Y: jcs.fit_ridge(X, Y, l2=1.0), top_three),
    }

    def row(labels: int, name: str) -> dict[str, Any]:
        fit, predict = methods[name]
        X, Y = _tagged_rows(rows + tested, features, labels)
        data = jax.device_put(X[:rows]), jcs.SparseMatrix.from_scipy(Y[:rows])
        fitted, peak = measure(lambda: jcs.check(fit(*data)), seconds=0.3), peak_memory()
        top = measure(lambda: predict(fitted.answer, X[rows:]), seconds=0.3)
        peak = max(peak, peak_memory())
        assert peak < 3e9 / 2**20 or name != "compressed", peak
        truth = Y[rows:].tolil().rows
        hits = [np.isin(*pair) for pair in zip(np.asarray(top.answer), truth, strict=True)]
        return {
            "Labels": f"2^{labels.bit_length() - 1}",
            "Method": name,
            "Fit, s": fitted.best,
            "Predict, s": top.best,
            "Model, MB": sum(leaf.nbytes for leaf in jax.tree.leaves(fitted.answer)) / 2**20,
            "Peak MB of the process": peak,
            "Precision@3": float(np.mean(hits)),
        }

    table = [
        row(2**power, name)
        for power in ((10,) if quick else (10, 14, 18, 20))
        for name in methods
        if name == "compressed" or power <= 18
    ]
    method = (
        f"{rows:,} generated rows of {features} features, each with three draws of a label by "
        f"Zipf's law; {tested:,} more are decoded. The code is {m} Hadamard rows, and the decoder "
        "OMP. Times leave out compilation. One-against-all stops at 2^18 labels: at 2^20 its "
        "weights take 1 GB, and solving for them takes several such arrays."
    )
    return Study("From a thousand labels to a million", method, table)


# The first value of each setting is where the search starts.
SETTINGS = {
    "code": ("labels", "predictions"),
    "features": ("plain", "idf", "relevance"),
    "length": (0.7, 0.6, 0.85, 1.1),
    "l2": (1.0, 0.3, 0.6),
    "label power": (0.0, 0.5),
    "size feature": (0.0, 0.25),
}


def _learner(X: np.ndarray, Y: np.ndarray, m: int) -> Callable[[dict[str, Any], np.ndarray], Any]:
    """A function from settings and queries to their top five labels, learned from X and Y."""
    linear = jcs.fit_ridge(_unit_rows(X), Y, l2=3.0, intercept=True)
    # The directions of label space that can be predicted matter more than those that vary most.
    codes = {
        "labels": jcs.principal_code(Y, m),
        "predictions": jcs.principal_code(linear.predict(_unit_rows(X)), m),
    }
    weights = {
        "plain": np.float32(1),
        "idf": np.log((2 + len(X)) / (1 + np.count_nonzero(X, axis=0))).astype(np.float32),
        "relevance": np.linalg.norm((linear.weights @ codes["predictions"].T)[:, :30], axis=1),
    }

    def predict(settings: dict[str, Any], queries: np.ndarray) -> Any:
        def features(X: np.ndarray) -> np.ndarray:
            size = settings["size feature"] * np.log1p(X.sum(axis=1, keepdims=True))
            return np.hstack([_unit_rows(X * weights[settings["features"]]), size])

        model = jcs.fit_compressed_labels(
            features(X),
            Y / np.maximum(Y.sum(axis=1, keepdims=True), 1) ** settings["label power"],
            codes[settings["code"]],
            l2=settings["l2"],
            kernel=jcs.gaussian_kernel(settings["length"]),
            intercept=True,
        )
        return jcs.check(model).predict(features(queries), 5)

    return predict


def _tuned(name: str, m: int, quick: bool) -> dict[str, Any]:
    def load(split: Any) -> list[np.ndarray]:
        data = jcs.data.fetch(name, split=split)
        return [M[: 300 if quick else None].toarray().astype(np.float32) for M in (data.X, data.Y)]

    X, Y = load("train")
    order, cut = np.random.default_rng(0).permutation(len(X)), min(6000, 2 * len(X) // 3)
    seen, held = (order[:cut], order[cut : cut + 5000]) if not quick else (order, order)
    predict = _learner(X[seen], Y[seen], m)

    @functools.cache
    def score(*values: Any) -> float:
        return _precision(Y[held], predict(dict(zip(SETTINGS, values, strict=True)), X[held]), 5)

    best = {setting: values[0] for setting, values in SETTINGS.items()}
    for setting, values in SETTINGS.items():
        best = max((best | {setting: value} for value in values), key=lambda s: score(*s.values()))

    queries, truth = load("test")
    top = _learner(X, Y, m)(best, queries)
    return {
        "Data": name,
        "Regressors": f"{m} for {Y.shape[1]} labels",
        **{f"Precision@{k}": _precision(truth, top, k) for k in (1, 3, 5)},
        "Chosen": ", ".join(f"{setting} {value}" for setting, value in best.items()),
    }


@benchmark
def precision(quick: bool) -> Study:
    sets = {"corel5k": 128} if quick else {"delicious": 256, "corel5k": 128, "bibtex": 80}
    method = (
        "Kernel ridge on a principal code, with the Mulan splits. The settings are chosen on "
        "the training rows alone. One at a time is changed, the model is fitted on two thirds "
        "of those rows (6000 at most), and the change is kept if precision@5 rises on the "
        "others. The best settings are then fitted on all the training rows, and the test set "
        'is scored once.\n\nIn the last column, "code" says whether the code was learned from '
        'the labels or from a linear model\'s predictions of them. "features" says whether they '
        "are plain, weighted by idf, or weighted by their relevance in that linear model. "
        '"length" is the kernel\'s. A row\'s labels are divided by their number to the "label '
        'power". "size feature" is the weight of one more feature, the log of the row\'s word '
        "count."
    )
    return Study("Precision with few regressors", method, [_tuned(*s, quick) for s in sets.items()])
