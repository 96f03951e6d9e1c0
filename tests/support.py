"""Assertions and marks that the suites share."""

import contextlib
import re

import jax
import numpy as np
import pytest

needs_kernel = pytest.mark.usefixtures("cpu_kernel")


def assert_close(actual, expected, rtol=None):
    """Compares at the scale of the whole expected array, so that zeros need no tolerance."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    rtol = rtol or 300 * np.finfo(actual.dtype).eps
    size = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * size, equal_nan=False)


@contextlib.contextmanager
def assert_compiles_nothing():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


def assert_lowers_for_accelerators(fn, *args):
    """No float64 even with x64 on, no host callback, no CPU kernel, and full matmul precision."""
    with jax.enable_x64():
        flat = jax.jit(lambda *args: jax.tree.leaves(fn(*args)))
        leaves, tree = jax.tree.flatten(args)
        exported = jax.export.export(
            jax.jit(lambda *leaves: flat(*tree.unflatten(leaves))), platforms=["tpu", "cuda"]
        )(*leaves)
    text = exported.mlir_module()
    # JAX's own SVD holds float64 tables of constants, which it converts at once.
    text = re.sub(r".*stablehlo\.(constant dense<\[\[|convert %cst).*", "", text)
    # Python's floats appear as float64 scalars, which the compiler folds away.
    assert not re.search(r"x(f64|complex<f64>)", text)
    assert not re.search(r"custom_call @\w*(callback|jcs|lapack)", text)
    for line in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in line, line


def assert_gradient_matches(fn, x, rtol=1e-5, step=1e-6):
    """Checks the reverse-mode gradient of a real scalar `fn` against a central difference.

    Returns the value of `fn`.
    """
    rng = np.random.default_rng(0)
    direction = rng.standard_normal(np.shape(x))
    if np.iscomplexobj(x):
        direction = direction + 1j * rng.standard_normal(np.shape(x))
    both = jax.jit(jax.value_and_grad(fn))
    slope = np.sum(np.asarray(both(x)[1]) * direction).real
    difference = (both(x + step * direction)[0] - both(x - step * direction)[0]) / (2 * step)
    assert difference != 0
    np.testing.assert_allclose(slope, difference, rtol=rtol)
    return both(x)[0]
