"""Every order of two of JAX's transformations, checked against plain calls alone.

Each transformation turns a function from a vector to a vector into another. Its oracle does the
same with Python's loops and finite differences, so it needs float64.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jcs
from tests.support import EXHAUSTIVE, assert_close

STEP = 1e-5


def wave(size):
    return np.cos(np.arange(size) + 1.0)


def two_cases(x):
    return jnp.stack([x, x * (1 + wave(len(x)) / 100)])


def mapping(over_cases):
    return lambda f: lambda x: over_cases(f)(two_cases(x)).ravel()


def over_shards(f):
    devices = jax.devices()[:2]
    mesh = jax.make_mesh((len(devices),), ("cases",), (AxisType.Auto,), devices=devices)
    split = PartitionSpec("cases")
    # With two devices each has one case, which it takes without `vmap`.
    each = lambda xs: f(xs[0])[None] if len(xs) == 1 else jax.vmap(f)(xs)  # noqa: E731
    return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split)


def weighed(y):
    return (y * wave(len(y))).sum()


def gradient_along_wave(f):
    return lambda x: weighed(jax.grad(lambda x: weighed(f(x)))(x))[None]


def difference(f):
    return lambda x: (f(x + STEP * wave(len(x))) - f(x - STEP * wave(len(x)))) / (2 * STEP)


in_a_loop = mapping(lambda f: lambda xs: np.stack([f(x) for x in np.asarray(xs)]))

TRANSFORMS = {
    "jit": (jax.jit, lambda f: f),
    "vmap": (mapping(jax.vmap), in_a_loop),
    "grad": (gradient_along_wave, lambda f: lambda x: weighed(difference(f)(x))[None]),
    "jvp": (lambda f: lambda x: jax.jvp(f, (x,), (jnp.asarray(wave(len(x))),))[1], difference),
    "sweep": (mapping(lambda f: jcs.sweep(f, batch_size=2)), in_a_loop),
    "shard_map": (mapping(over_shards), in_a_loop),
}
ORDERS = [*itertools.permutations(TRANSFORMS, 2), ("vmap", "vmap"), ("jvp", "vmap", "vmap")]


def every_order(subjects, orders=ORDERS):
    """Parametrises a test by `name` and `order`, the outermost transformation first.

    Each of `orders` meets the next subject in turn. With JCS_EXHAUSTIVE, all orders meet them all.
    """
    subjects = list(subjects)
    pairs = zip(itertools.cycle(subjects), orders)
    cases = list(itertools.product(subjects, ORDERS) if EXHAUSTIVE else pairs)
    cases.sort(key=lambda case: subjects.index(case[0]))
    ids = [f"{name}-{'_of_'.join(order)}" for name, order in cases]
    return lambda test: pytest.mark.compose(
        pytest.mark.parametrize(("name", "order"), cases, ids=ids)(test)
    )


def is_second_derivative(order):
    return set(order) == {"grad", "jvp"}


def assert_composes(f, x, order, rtol=1e-5, plain=None):
    """`f` takes a float64 vector to a real one. `plain` is `f` compiled, if that is at hand."""
    compiled = plain or jax.jit(f)
    actual, expected = f, lambda x: np.asarray(compiled(x))
    for name in reversed(order):
        transform, oracle = TRANSFORMS[name]
        actual, expected = transform(actual), oracle(expected)
    wanted = np.asarray(expected(x))
    assert np.isfinite(wanted).all() and wanted.any()
    assert_close(
        actual(jnp.asarray(x)), wanted, max(rtol, 1e-3) if is_second_derivative(order) else rtol
    )
