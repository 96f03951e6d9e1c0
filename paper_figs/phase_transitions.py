"""Where each decoder recovers sparse vectors from each family of matrix, with no noise.

The explicit matrices come in few heights, so m stays fixed while n and k vary.
"""

import functools
import itertools
from collections import Counter
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.patheffects import withStroke
from tqdm.auto import tqdm

import jcs
from paper_figs import drawing
from paper_figs.files import Numbers

M = 64
FAMILIES = {
    "Gaussian": jcs.gaussian,
    "Rademacher": jcs.rademacher,
    "Hadamard rows": jcs.hadamard_rows,
    "SRHT": jcs.srht,
    "Fourier rows": functools.partial(jcs.fourier_rows, dtype=np.float32),
    "Delsarte-Goethals": lambda _, m, n: jcs.delsarte_goethals(m, n, dtype=np.float32),
    "Poisson": functools.partial(jcs.poisson, rate=0.25),
    "Sparse sign": jcs.sparse_sign,
    "Expander": jcs.expander,
    "DeVore": lambda _, m, n: jcs.devore(m, n),
}
DECODERS = {
    "Basis pursuit": lambda A, y, k, max_k: jcs.basis_pursuit(A, y),
    "FoBa": jcs.foba,
    "OMP": jcs.omp,
    "Subspace pursuit": jcs.subspace_pursuit,
    "CoSaMP": jcs.cosamp,
    "HTP": jcs.htp,
    "Lasso, refitted": functools.partial(jcs.lasso_lars, refit=True),
    "Correlation": jcs.correlation_decode,
    "SSMP": functools.partial(jcs.ssmp, max_steps=20),
}
# In every other family, the first n columns of a wider matrix are a member too.
TRANSFORMS = ("Hadamard rows", "SRHT", "Fourier rows")
GRAPHS = ("Sparse sign", "Expander", "DeVore")


def compute(quick: bool) -> Numbers:
    if quick:
        both = maps(list(FAMILIES), list(DECODERS), cells=2, trials=2)
        return {"all": both, "fine": both}
    return {
        "all": maps(list(FAMILIES), list(DECODERS), cells=8, trials=5),
        "fine": maps(["Gaussian"], list(DECODERS)[:3], cells=16, trials=16),
    }


def maps(families: list[str], decoders: list[str], cells: int, trials: int) -> Numbers:
    """The successes by family, decoder, m/n and k/m. Both ratios run over 1/cells, 2/cells, …"""
    ratios, width = np.arange(1, cells) / cells, M * cells
    keys, rng = jax.random.split(jax.random.key(0), trials), np.random.default_rng(0)
    successes: Numbers = {family: {} for family in families}
    statuses = {name: Counter() for name in decoders}
    for family, ratio in tqdm(list(itertools.product(families, ratios)), "maps", leave=False):
        m = 49 if family == "DeVore" else M
        n, ks = round(m / ratio), np.rint(ratios * m).astype(np.int32)
        support = rng.random((trials, len(ks), n)).argsort() < ks[:, None]
        X = support * rng.standard_normal(support.shape, np.float32)
        A = np.asarray(dense(family, m, n if family in TRANSFORMS else width, keys))[..., :n]
        # Zero rows and columns change no answer, and let one program serve every family and n.
        problems = dict.fromkeys(decoders, (pad(A, M, width), pad(X, len(ks), width)))
        if "SSMP" in problems:  # its time goes with the number of stored entries
            problems["SSMP"] = operators(family, m, n, keys) if family in GRAPHS else A, X
        for name, problem in problems.items():
            is_exact, status = recovered(DECODERS[name], M - M // cells, *problem, ks)
            successes[family].setdefault(name, []).append(np.sum(is_exact, axis=0))
            statuses[name].update(jcs.Status(code).name for code in np.ravel(status))
    return {"ratios": ratios, "trials": trials, "successes": successes, "statuses": statuses}


@jax.jit(static_argnums=(0, 1, 2))
def operators(family: str, m: int, n: int, keys: PRNGKeyArray) -> jcs.Operator:
    return jax.vmap(lambda key: FAMILIES[family](key, m, n))(keys)


@jax.jit(static_argnums=(0, 1, 2))
def dense(family: str, m: int, n: int, keys: PRNGKeyArray) -> Array:
    return jax.vmap(lambda A: A.to_dense())(operators(family, m, n, keys))


def pad(stack: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return np.pad(stack, [(0, 0), (0, rows - stack.shape[1]), (0, columns - stack.shape[2])])


@jax.jit(static_argnums=(0, 1))
def recovered(decoder: Any, max_k: int, matrices: Any, signals: Array, ks: Array) -> Any:
    def trial(A: Any, X: Array) -> tuple[Array, Array]:
        found = decoder(A, X @ jcs.as_operator(A).T, ks, max_k=max_k)
        return jcs.metrics.relative_error(X, found) < 1e-3, found.status

    return jcs.sweep(trial, batch_size=1)(matrices, signals)


def draw(numbers: Numbers) -> drawing.Pictures:
    return {"phase_transitions": table(numbers["all"]), "headline": headline(numbers["fine"])}


def table(found: Numbers) -> Any:
    title = f"Exact recovery from {M} measurements (DeVore: 49), with the Donoho-Tanner curve"
    shape = len(DECODERS), len(FAMILIES)
    figure, axes = drawing.panels(*shape, title, size=(1.15, 1.0), sharex=True, sharey=True)
    for row, decoder in zip(axes, DECODERS, strict=True):
        for ax, family in zip(row, FAMILIES, strict=True):
            show(ax, found, family, decoder)
            ax.tick_params(labelsize=8)
        row[0].set_ylabel(decoder, size=8.5)
    for ax, family in zip(axes[0], FAMILIES, strict=True):
        ax.set_title(family.replace("-", "-\n"), size=8.5)
    figure.supxlabel("Measurements per unknown, m/n", size=11)
    figure.supylabel("Non-zeros per measurement, k/m", size=11)
    figure.colorbar(axes[0, 0].images[0], ax=axes, label="Share recovered", shrink=0.4, pad=0.015)
    return figure


def headline(found: Numbers) -> Any:
    title = f"Sparse vectors recovered exactly from {M} Gaussian measurements"
    figure, axes = drawing.panels(1, 3, title, size=(2.9, 2.5), sharey=True)
    for ax, decoder in zip(axes, DECODERS, strict=False):
        show(ax, found, "Gaussian", decoder)
        ax.set_title(decoder, size=11)
        ax.set_xlabel("Measurements per unknown, m/n", size=9)
    axes[0].set_ylabel("Non-zeros per measurement, k/m", size=9)
    drawing.legend(axes[0], loc="upper left", labelcolor="white")
    figure.colorbar(
        axes[0].images[0], ax=axes, label="Share recovered", pad=0.02, ticks=[0, 0.5, 1]
    )
    return figure


def show(ax: Any, found: Numbers, family: str, decoder: str) -> None:
    share = np.transpose(found["successes"][family][decoder]) / found["trials"]
    ends = found["ratios"][0] / 2, 1 - found["ratios"][0] / 2
    ax.imshow(share, "viridis", vmin=0, vmax=1, origin="lower", extent=ends * 2, aspect="auto")
    ratios = np.linspace(*ends, 100)
    look = {
        "color": "white",
        "lw": 1.3,
        "path_effects": [withStroke(linewidth=2.3, foreground="k")],
    }
    ax.plot(ratios, jcs.theory.donoho_tanner(ratios), label="Donoho-Tanner limit of ℓ1", **look)
    ax.set(xlim=ends, ylim=ends)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_ticks([0.2, 0.5, 0.8])
