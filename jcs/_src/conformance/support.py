"""What the checks share."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np


def run_all(checks: Sequence[Callable[[Any], None]], subject: Any) -> None:
    """Runs every check, and then raises for all that failed."""
    failures = {}
    for check in checks:
        try:
            check(subject)
        except Exception as error:
            failures[check.__name__.replace("_", " ")] = error
    if failures:
        lines = (f"- {name}: {' '.join(str(why).split())[:300]}" for name, why in failures.items())
        message = f"{len(failures)} of {len(checks)} checks failed:\n" + "\n".join(lines)
        raise AssertionError(message) from next(iter(failures.values()))


def require(holds: Any, otherwise: str) -> None:
    if not np.all(holds):
        raise AssertionError(otherwise)


def assert_close(actual: Any, expected: Any, rtol: float | None = None) -> None:
    """Compares at the scale of the whole expected array, so that zeros need no tolerance."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    require(actual.shape == expected.shape, f"the shape is {actual.shape}, not {expected.shape}")
    rtol = rtol or 300 * float(np.finfo(actual.dtype).eps)
    size = np.abs(expected).max(initial=0, where=np.isfinite(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * size, equal_nan=False)


def assert_gradient_matches(
    fn: Callable[[Any], Any], x: Any, rtol: float = 1e-5, step: float = 1e-6
) -> Any:
    """Checks the gradient of a real scalar `fn` against a central difference, and gives `fn(x)`."""
    rng = np.random.default_rng(0)
    direction = rng.standard_normal(np.shape(x))
    if np.iscomplexobj(x):
        direction = direction + 1j * rng.standard_normal(np.shape(x))
    both = jax.jit(jax.value_and_grad(fn))
    slope = np.sum(np.asarray(both(x)[1]) * direction).real
    difference = (both(x + step * direction)[0] - both(x - step * direction)[0]) / (2 * step)
    require(difference != 0, "the result does not depend on the input")
    np.testing.assert_allclose(slope, difference, rtol=rtol)
    return both(x)[0]


@contextlib.contextmanager
def assert_compiles_nothing() -> Iterator[None]:
    events = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    require(not any("backend_compile" in event for event in events), "it compiled again")


@contextlib.contextmanager
def assert_raises(kind: type[Exception], words: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        require(words in str(error), f"the error does not say {words!r}: {error}")
    else:
        raise AssertionError(f"it raised no {kind.__name__}")
