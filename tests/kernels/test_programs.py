"""Eager calls at ever new shapes run in bounded memory, and what is in use stays compiled."""

import gc
import subprocess
import sys

import jax
import numpy as np
import pytest

import jcs
from jcs._src.kernels.runtime import programs
from tests.support import EXHAUSTIVE, assert_compiles_nothing

CALLS = {
    "fwht": jcs.fwht,
    "an operator": lambda A: jcs.as_operator(A).T @ A,
    "vmap": lambda A: jax.vmap(jcs.metrics.relative_error)(A.T, A.T + 1),
}


def decoded(A):
    return jcs.omp(A, A[:, 0], 1).x


def matrix(rows):
    return np.random.default_rng(rows).standard_normal((rows, 8))


def alive():
    gc.collect()
    return len(jax.local_devices()[0].client.live_executables())


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(programs, "_KEPT", programs.Kept())
    monkeypatch.setattr(programs, "KEPT_BYTES", 14e6)
    monkeypatch.setattr(programs, "KEPT_STRAYS", 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_new_shapes_leave_no_programs_behind(small_budget, name):
    counts = []
    for rows in range(301, 331):
        CALLS[name](matrix(rows))
        counts.append(len(jax.local_devices()[0].client.live_executables()))
    # Each shape compiles at least one program, so the last fifteen would have added as many.
    assert alive() < max(counts[10:15]) + 8


@pytest.mark.slow
def test_a_shape_in_use_and_the_users_own_programs_stay_compiled(small_budget):
    A, own = matrix(20), jax.jit(lambda A: jcs.fwht(A).sum())
    own(A)
    expected = decoded(A)
    for rows in range(401, 421):
        CALLS["fwht"](jax.numpy.zeros((rows, 8)))
        with assert_compiles_nothing():
            own(A), decoded(A)
    assert len(programs._KEPT.programs) < 12
    np.testing.assert_array_equal(decoded(A), expected)


def test_equal_constants_of_other_types_are_other_programs():
    named = programs.jit(lambda x, constant: (x, type(constant).__name__))
    assert [named(np.ones(1), c)[1] for c in (1, 1.0, True)] == ["int", "float", "bool"]


@pytest.mark.slow
def test_a_loop_over_shapes_keeps_within_its_memory():
    """A thousand shapes take ten minutes, so the usual run has a share of them, and of the room."""
    share = 1 if EXHAUSTIVE else 16
    # `getrusage` would give the peak of the process that started this one.
    script = f"""
import numpy as np
import jcs
from jcs._src.kernels.runtime import programs
programs.KEPT_BYTES /= {share}
programs.KEPT_STRAYS //= {share}
for i in range(1000 // {share}):
    A = np.random.default_rng(i).standard_normal((20 + i, 50))
    assert jcs.omp(A, A[:, 7], 1).indices[0] == 7
    if i in (0, 1000 // {share} - 1):
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    done = subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE)
    first, last = (1024 * int(kilobytes) for kilobytes in done.stdout.split())
    assert last - first < (1.5e9 - first) / share
