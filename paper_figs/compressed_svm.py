"""Calderbank, Jafarpour and Schapire (2009): an SVM on the data, and on measurements of it."""

import functools

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jcs
from paper_figs import drawing
from paper_figs.common import error_rate, repeat, stack
from paper_figs.files import Numbers


def compute(quick: bool) -> Numbers:
    n, k, m, tests = (100, 30, 40, 100) if quick else (2000, 601, 800, 2000)
    sizes = [50, 100] if quick else [100, 400, 1300, 4000]
    trial = functools.partial(errors, n=n, k=k, m=m, tests=tests)
    return {
        "n": n,
        "k": k,
        "m": m,
        "samples": sizes,
        "paper": repeat(functools.partial(trial, sizes=[100]), 1 if quick else 10, "100 samples"),
        "sweep": repeat(functools.partial(trial, sizes=sizes), 1 if quick else 3, "more samples"),
    }


def errors(key: PRNGKeyArray, n: int, k: int, m: int, tests: int, sizes: list[int]) -> Numbers:
    key_data, key_matrix = jax.random.split(key)
    X, y = map(np.asarray, jcs.data.sparse_classification(key_data, tests + max(sizes), n, k))
    domains = {"Data": X, "Compressed": np.asarray(X @ jcs.gaussian(key_matrix, m, n).T)}

    def fit(Z: np.ndarray, size: int) -> Numbers:
        # Zero weights hide the later rows, so that one compiled program serves every size.
        used = np.arange(max(sizes)) < size
        model = jcs.fit_svm(Z[tests:], y[tests:], C=1 / size, sample_weight=used.astype(Z.dtype))
        return {
            "training": error_rate(model, Z[tests:][used], y[tests:][used]),
            "test": error_rate(model, Z[:tests], y[:tests]),
        }

    return {name: stack([fit(Z, size) for size in sizes]) for name, Z in domains.items()}


def draw(numbers: Numbers) -> drawing.Pictures:
    n, k, m = (numbers[name] for name in "nkm")
    title = f"SVMs on {k}-sparse points of length {n}, and on {m} Gaussian measurements"
    figure, (left, right) = drawing.panels(1, 2, title, size=(4.6, 3.2), sharey=True)

    def series(part: str) -> Numbers:
        domains = numbers[part].items()
        return {f"{name}, {on}": x[on] for on in ("test", "training") for name, x in domains}

    single = {name: np.transpose(values) for name, values in series("paper").items()}
    repeats = np.arange(1, len(numbers["paper"]["Data"]["test"]) + 1)
    drawing.curves(left, repeats, single)
    left.set(title="The paper's 100 samples", xlabel="Repeat", ylabel="Error", xticks=repeats[4::5])
    drawing.curves(right, numbers["samples"], series("sweep"))
    drawing.baselines(right, {"arccos √(m/n) / π": np.arccos(np.sqrt(m / n)) / np.pi})
    drawing.log_axis(right, numbers["samples"], "Training samples")
    right.set_title("More samples")
    drawing.shared_legend(figure, right, 5)
    return {"compressed_svm": figure}
