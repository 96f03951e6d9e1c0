"""Gong, Yuan and Bao (2021): the time to train on corel5k. Run it on an idle machine."""

import functools
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import jax
from tqdm.auto import tqdm

import jcs
from paper_figs import drawing
from paper_figs.files import Numbers
from paper_figs.sketched_knn import MS, SKETCHES, SVM_RTOL, load


def compute(quick: bool) -> Numbers:
    train, _ = load("corel5k", quick)
    X, Y = jcs.SparseMatrix.from_scipy(train.X), jax.numpy.asarray(train.Y)
    ms, repeats = ([64], 2) if quick else (MS, 3)

    def sketched(family: Any, m: int) -> Any:
        return jcs.fit_sketched_knn(X, Y, family(jax.random.key(0), m, len(Y)))

    baselines = {
        "Per-label SVMs": lambda: jcs.fit_svm(X, Y, C=1.0, rtol=SVM_RTOL),
        "No sketch": lambda: jcs.fit_sketched_knn(X, Y, None),
    }
    return {
        "machine": f"{os.cpu_count()} {platform.machine()} cores, JAX on {jax.default_backend()}",
        "m": ms,
        "sketches": {
            name: [seconds(functools.partial(sketched, family, m), repeats) for m in tqdm(ms, name)]
            for name, family in SKETCHES.items()
        },
        "baselines": {name: seconds(fit, 1) for name, fit in baselines.items()},
    }


def seconds(fit: Callable[[], Any], repeats: int) -> list[float]:
    """The wall time of each call after the first, which compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jcs.check(jax.block_until_ready(fit()))
        times.append(time.perf_counter() - start)
    return times[1:]


def draw(numbers: Numbers) -> drawing.Pictures:
    figure, ax = drawing.panels(1, 1, f"Training on corel5k: {numbers['machine']}", size=(6, 3.2))
    times = {name: list(zip(*rows, strict=True)) for name, rows in numbers["sketches"].items()}
    drawing.curves(ax, numbers["m"], times)
    drawing.baselines(ax, numbers["baselines"])
    drawing.log_axis(ax, MS, "Sketch rows m")
    ax.set(yscale="log", ylabel="Seconds, after compilation")
    drawing.shared_legend(figure, ax, 4)
    return {"training_time": figure}
