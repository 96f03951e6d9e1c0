"""One look for every picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Pictures = dict[str, Figure]

# Okabe and Ito's colours and one more suit colour-blind readers; markers tell them apart in grey.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#999999",
    "#F0E442",
    "#882255",
)
MARKERS = "os^Dvx+*p"
DASHES = ("--", ":", "-.", (0, (8, 3)))


def panels(
    rows: int, columns: int, title: str, *, size: tuple[float, float] = (3.6, 3.0), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, each of about `size` inches."""
    figure = Figure((size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, **options)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def curves(ax: Axes, x: Sequence[float], series: dict[str, Any], *, first: int = 0) -> None:
    """Each series' mean over its repeats, in a band of one standard deviation."""
    for style, (label, repeats) in enumerate(series.items(), first):
        mean, spread = np.mean(repeats, 0), np.std(repeats, 0, ddof=min(1, len(repeats) - 1))
        look = {"marker": MARKERS[style], "markersize": 3.5, "markevery": max(1, len(x) // 10)}
        ax.plot(x, mean, color=COLOURS[style], label=label, linewidth=1.3, **look)
        ax.fill_between(x, mean - spread, mean + spread, color=COLOURS[style], alpha=0.15, lw=0)


def baselines(ax: Axes, series: dict[str, Any], x: Sequence[float] | None = None) -> None:
    """Black lines to compare with: level ones at the mean of each series, or curves over x."""
    for dashes, (label, values) in zip(DASHES, series.items(), strict=False):
        look = {"color": "black", "linestyle": dashes, "linewidth": 1, "label": label}
        if x is None:
            ax.axhline(np.mean(values), **look)
        else:
            ax.plot(x, values, **look)


def log_axis(ax: Axes, ticks: Sequence[int], label: str) -> None:
    ax.set_xscale("log")
    ax.set_xticks(ticks, [str(tick) for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlabel(label)


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(frameon=False, fontsize=8.5, **options)


def shared_legend(figure: Figure, ax: Axes, columns: int) -> None:
    """The legend of `ax`, under the whole figure."""
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
