"""The Hadamard transforms as shaped for accelerators. Pallas is interpreted where no TPU is."""

import dataclasses
import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jcs
from jcs._src.kernels.hadamard import sampled_hadamard, spread_hadamard, tpu
from jcs._src.kernels.runtime.target import Target, forced, standard
from tests.support import assert_close
from tests.transforms import reference
from tests.transforms.reference import along, draw, draw_sampling, matrix


@pytest.fixture
def small_tiles(monkeypatch):
    """Small arrays then span several tiles. The odd block keeps these traces apart from others."""
    monkeypatch.delenv("JCS_PORTABLE", raising=False)
    monkeypatch.setattr(tpu, "TILE", 2**14)
    with forced(Target("tpu", 2**20 + 1)):
        yield


def lowered(fn, platform, *shapes, dtype=np.float32):
    operands = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.jit(fn).trace(*operands).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(
    ("shape", "axis", "dtype"),
    [
        ((128,), 0, np.complex64),
        ((37, 1024), 1, np.float32),  # the last tile overhangs
        ((3, 4096), 1, np.float32),  # longer than a tile
        ((2, 256, 131), 1, np.float32),  # both, along columns
    ],
)
def test_pallas_transforms_any_axis(small_tiles, x64, shape, axis, dtype):
    x = draw(shape, dtype)
    assert_close(jcs.fwht(x, axis=axis), reference.fwht(x, axis), rtol=1e-6)


@pytest.mark.parametrize(("shape", "axis"), [((37, 1024), 1), ((2, 256, 131), 1)])
def test_pallas_keeps_each_vector_to_itself(small_tiles, x64, shape, axis):
    x = np.moveaxis(draw(shape), axis, -1).copy()
    vectors = x.reshape(-1, shape[axis])
    vectors[0, 5], vectors[-1, 7] = np.nan, np.inf
    vectors[1], vectors[2] = 3e38 / shape[axis] ** 0.5, vectors[2] * 1e-25
    vectors[3, 9] = np.finfo(np.float32).max
    y = np.asarray(jcs.fwht(np.moveaxis(x, -1, axis), axis=axis))
    y = np.moveaxis(y, axis, -1).reshape(vectors.shape)
    assert not np.isfinite(y[[0, -1]]).any()
    for actual, expected in zip(y[1:-1], reference.fwht(vectors[1:-1]), strict=True):
        assert_close(actual, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["gpu", "tpu"])
@pytest.mark.parametrize(
    ("shape", "m", "axis"),
    [
        ((4500, 130), 33, 0),  # blocks of two runs, a short one, and few rows to spread
        ((301, 1000), 300, 1),  # two pieces of the batch, and a scatter
    ],
)
def test_sampling_and_its_transpose(name, shape, m, axis):
    x, n = draw(shape), shape[axis]
    signs, rows = draw_sampling(n, m)
    with forced(Target(name, 2**18)):
        y, S = sampled_hadamard(x, signs, rows, axis), matrix(signs, rows)
        assert_close(y, along(S, x, axis))
        assert_close(spread_hadamard(y, signs, rows, n, axis), along(S.T, y, axis))


def test_pallas_takes_a_stack_of_operators(small_tiles):
    x, (signs, rows) = draw((3, 200)), draw_sampling(200, 9, 2)
    y = jax.vmap(lambda signs, rows: sampled_hadamard(x, signs, rows, 1))(signs, rows)
    assert_close(y, [x @ matrix(*pair).T for pair in zip(signs, rows, strict=True)])


def test_a_tpu_gets_pallas_wherever_it_pays(monkeypatch):
    def uses_pallas(shape, axis, dtype=np.float32):
        fn = functools.partial(jcs.fwht, axis=axis)
        return "tpu_custom_call" in lowered(fn, "tpu", shape, dtype=dtype)

    monkeypatch.delenv("JCS_PORTABLE", raising=False)
    with forced(standard("tpu")), jax.enable_x64():
        assert uses_pallas((5, 128), 1) and uses_pallas((128, 129), 0, np.complex64)
        assert not uses_pallas((5, 64), 1) and not uses_pallas((128, 3), 0)
        assert not uses_pallas((5, 128), 1, np.float64)
        signs, rows = draw_sampling(300, 257)
        both = jax.grad(lambda x: (sampled_hadamard(x, signs, rows, 1) ** 2).sum())
        assert lowered(both, "tpu", (5, 300)).count("@tpu_custom_call") == 2
        monkeypatch.setenv("JCS_PORTABLE", "1")
        assert not uses_pallas((6, 128), 1)


def test_a_gpu_sketches_in_two_products_and_spreads_few_rows_in_one():
    n, large = 2**20, Target("gpu", 2**29, kernels=False)
    signs, rows = draw_sampling(n, 4096)
    with forced(large):
        sketch = lowered(lambda X, s: sampled_hadamard(X, s, rows, 0), "cuda", (n, 512), (n,))
        spread = lowered(lambda Y: spread_hadamard(Y, None, rows[:256], n, 1), "cuda", (500, 256))
    assert (sketch.count("dot_general"), spread.count("dot_general")) == (2, 1)
    for costly in ("while", "scatter", "transpose"):
        assert f"stablehlo.{costly}" not in sketch + spread

    with forced(dataclasses.replace(large, block=2**24)):
        sketch = jax.jit(lambda X, s: sampled_hadamard(X, s, rows, 0))
        program = sketch.lower(jax.ShapeDtypeStruct((n, 512), np.float32), signs).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 4 * 2**24


@pytest.mark.slow
def test_a_cpu_never_imports_pallas():
    script = """
import sys, jcs
jcs.fwht([1.0] * 128)
assert "jax.experimental.pallas" not in sys.modules
"""
    environment = {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | environment)
