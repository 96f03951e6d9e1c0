"""Every decoder on one batch, of planted signals and of pure noise, against SPAMS."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jcs
from benchmarks.harness import Race, Study, benchmark, measure, variants
from benchmarks.recovery import CHECKED, residual_ratio, spams_omp

K = 10


def problem(m: int, n: int, signals: int, planted: int, positive: bool = False) -> Any:
    """Unit columns, and signals of `planted` Gaussian entries with 1% noise, or noise alone."""
    rng = np.random.default_rng(0)
    A, Y = (rng.standard_normal(shape, np.float32) for shape in [(m, n), (signals, m)])
    A /= np.linalg.norm(A, axis=0)
    if planted:
        Y *= np.float32(0.01 * (planted / m) ** 0.5)
        for values in rng.standard_normal((planted, signals, 1), np.float32):
            Y += (np.abs(values) if positive else values) * A.T[rng.integers(n, size=signals)]
    return A, Y


def _batch(quick: bool, is_planted: bool, positive: bool = False) -> tuple[Any, Any, str]:
    m, n, signals = (100, 256, 128) if quick else (300, 1024, 8192)
    kind = "planted signals" if is_planted else "signals of noise"
    return *problem(m, n, signals, K * is_planted, positive), f"{signals} {kind}, {m}×{n}"


def _register(name: str, race: Callable[[bool, bool], Race]) -> None:
    variants(
        lambda is_planted, quick: race(quick, is_planted), {name: True, f"{name}_on_noise": False}
    )


def _omp(quick: bool, is_planted: bool, has_noise: bool = False) -> Race:
    from sklearn.linear_model import orthogonal_mp

    A, Y, batch = _batch(quick, is_planted)
    noise = has_noise * 0.011 * K**0.5

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        # SPAMS chooses atoms by the order-recursive rule, so its supports often differ.
        found = np.asarray(jcs.check(ours).x[:CHECKED])
        for y, x in zip(Y.astype(float), found, strict=False):
            steps = orthogonal_mp(A.astype(float), y, n_nonzero_coefs=K, return_path=True).T
            expected = next((x for x in steps if np.linalg.norm(y - A @ x) <= noise), steps[-1])
            np.testing.assert_allclose(x, expected, atol=1e-3)
        ratio = residual_ratio(A, Y, ours, theirs)
        assert abs(ratio - 1) < 0.01, ratio
        return f"equals scikit-learn; residual {ratio:.4f} of SPAMS's"

    ours = functools.partial(jcs.omp, jnp.asarray(A), jnp.asarray(Y), K, noise=noise)
    job = f"`omp`{' with `noise`' * has_noise}, {batch}, k={K}"
    return Race(job, "SPAMS", ours, spams_omp(A, Y, K, noise), compare, 2 if has_noise else 2.6)


def _ols(quick: bool, is_planted: bool) -> Race:
    A, Y, batch = _batch(quick, is_planted)

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        errors = np.abs(np.asarray(jcs.check(ours).x) - theirs.T.toarray()).max(axis=1)
        same, ratio = np.mean(errors < 1e-3), residual_ratio(A, Y, ours, theirs)
        assert same > 0.99 and abs(ratio - 1) < 1e-3, (same, ratio)  # rounding decides near ties
        return f"{same:.2%} equal SPAMS's; residual {ratio:.4f} of its"

    ours = functools.partial(jcs.ols, jnp.asarray(A), jnp.asarray(Y), K)
    return Race(f"`ols`, {batch}, k={K}", "SPAMS", ours, spams_omp(A, Y, K), compare, 1.5)


def _greedy(name: str, target: float, quick: bool, is_planted: bool, **options: bool) -> Race:
    A, Y, batch = _batch(quick, is_planted, positive=bool(options))

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        for y, x in zip(Y, np.asarray(jcs.check(ours).x[:CHECKED]), strict=False):
            fit = np.linalg.lstsq(A[:, x != 0].astype(float), y)[0]
            np.testing.assert_allclose(x[x != 0], fit, atol=1e-4)
        ratio = residual_ratio(A, Y, ours, theirs)
        # One step misses the weak entries of a planted signal.
        assert 0.9 < ratio < 1.1 or name == "correlation_decode", ratio
        return f"least squares on its support; residual {ratio:.4f} of SPAMS's"

    ours = functools.partial(getattr(jcs, name), jnp.asarray(A), jnp.asarray(Y), K, **options)
    job = f"{'Non-negative ' * bool(options)}`{name}`, {batch}, k={K}"
    return Race(job, "SPAMS's OMP", ours, spams_omp(A, Y, K), compare, target)


def _lasso(quick: bool, is_planted: bool) -> Race:
    import spams

    A, Y, batch = _batch(quick, is_planted)
    penalty = 0.05 if is_planted else 2.5  # which both leave about ten non-zeros

    def compare(ours: jcs.Recovery, theirs: Any) -> str:
        error = np.abs(np.asarray(jcs.check(ours).x) - theirs.T.toarray()).max()
        assert error < 1e-3, error
        return f"within {error:.0e}"

    options = {"D": np.asfortranarray(A), "lambda1": penalty, "mode": 2, "numThreads": -1}
    ours = functools.partial(jcs.lasso, jnp.asarray(A), jnp.asarray(Y), penalty)
    theirs = functools.partial(spams.lasso, Y.T, **options)
    return Race(f"`lasso` at {penalty}, {batch}", "SPAMS", ours, theirs, compare, 1.2)


_register("omp", _omp)
_register("omp_to_a_level", functools.partial(_omp, has_noise=True))
_register("ols", _ols)
_register("correlation_decode", functools.partial(_greedy, "correlation_decode", 2))
_register("nonnegative", functools.partial(_greedy, "omp", 0.6, nonnegative=True))
for _name in ("foba", "htp", "subspace_pursuit", "cosamp"):
    _register(_name, functools.partial(_greedy, _name, 0.6))
_register("lasso", _lasso)


@benchmark
def growth(quick: bool) -> Study:
    m, n, signals, k = (100, 256, 64, 4) if quick else (300, 1024, 4096, K)
    sizes = [(signals, k), (10 * signals, k), (signals, 4 * k)]
    problems = [(*map(jnp.asarray, problem(m, n, *size)), size[1]) for size in sizes]

    def row(name: str) -> dict[str, Any]:
        def run(A: Any, Y: Any, k: int) -> Any:
            return jcs.check(getattr(jcs, name)(A, Y, 0.05 if name == "lasso" else k))

        base, more, wider = (
            measure(functools.partial(run, *case), seconds=0.05 if quick else 0.5)
            for case in problems
        )
        return {
            "Decoder": f"`{name}`",
            "ms": base.best * 1000,
            "Time at 10× the signals": more.best / base.best,
            "Time at 4× k": wider.best / base.best,
            "Added MB in each": ", ".join(f"{x.memory:.0f}" for x in (base, more, wider)),
        }

    names = ["omp", "correlation_decode", "foba", "htp", "subspace_pursuit", "cosamp", "lasso"]
    method = (
        f"From {signals} planted signals, {m}×{n} and k={k}. The work is linear in the signals. In "
        "k it is quadratic, so 16 times as much, with a cubic part for the small factors."
    )
    rows = [row(name) for name in names[: 1 if quick else None]]
    return Study("Growth of the decoders", method, rows)
