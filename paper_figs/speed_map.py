"""The speed map of the benchmarks, drawn from their saved results. It times nothing itself."""

import json
from pathlib import Path

import numpy as np

from paper_figs import drawing
from paper_figs.files import Numbers

RESULTS = Path(__file__).resolve().parents[1] / "benchmarks" / "results.json"
COLUMNS = "Decoder", "m", "n", "Signals", "Method", "Speed-up"
TITLES = {"omp": "OMP", "lasso": "Lasso"}


def compute(quick: bool) -> Numbers:
    rows = json.loads(RESULTS.read_text(encoding="utf-8"))["speed_map.survey"]["rows"]
    return {name: [row[name] for row in rows] for name in COLUMNS}


def draw(numbers: Numbers) -> drawing.Pictures:
    decoders, m, n, signals, methods, ratios = (np.array(numbers[name]) for name in COLUMNS)
    title = (
        f"Speed-up over the best peer at {len(ratios)} random sizes: "
        f"median {np.median(ratios):.1f}, worst {ratios.min():.2g}"
    )
    figure, axes = drawing.panels(2, 2, title, size=(4.2, 2.6), sharex="col", sharey=True)
    sizes = {"Entries of A": m * n, "Signals": signals}
    for row, (decoder, name) in zip(axes, TITLES.items(), strict=True):
        for ax, (label, size) in zip(row, sizes.items(), strict=True):
            for style, method in enumerate(sorted(set(methods))):
                shown = (decoders == decoder) & (methods == method)
                look = {"color": drawing.COLOURS[style], "marker": drawing.MARKERS[style]}
                ax.scatter(size[shown], ratios[shown], s=22, label=method, **look)
            drawing.baselines(ax, {"The best peer": 1})
            ax.set(xscale="log", yscale="log", xlabel=label)
            ax.yaxis.set_major_formatter("{x:g}")
            ax.label_outer()
        ticks = 2.0 ** np.arange(np.floor(np.log2(min(*ratios, 1))), np.log2(ratios.max()) + 1)
        row[0].set(ylabel=f"{name}: speed-up", yticks=ticks)
        row[0].set_yticks([], minor=True)
    drawing.shared_legend(figure, axes[0, 0], 5)
    return {"speed_map": figure}
