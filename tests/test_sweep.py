"""Sweeps on one device: chunks, progress, transformations and checkpoints."""

import functools
import itertools
import re
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

import jcs
from jcs._src.kernels.runtime.target import Target, forced, standard
from tests.golden import checkpoints as golden
from tests.support import assert_close

KEYS, SCALES = jax.random.split(jax.random.key(0), 7), np.arange(7.0, dtype=np.float32)


def case(key, scale):
    return {"draw": scale * jax.random.normal(key, (2,)), "key": jax.random.fold_in(key, 1)}


def assert_is_the_vmap(result):
    expected = jax.vmap(case)(KEYS, SCALES)
    assert_close(result["draw"], expected["draw"])
    assert (result["key"] == expected["key"]).all()


@pytest.mark.parametrize("batch_size", [1, 3, 100])
def test_it_equals_vmap_and_compiles_once(batch_size):
    chex.clear_trace_counter()
    swept = jcs.sweep(chex.assert_max_traces(case, n=1), batch_size=batch_size)
    assert_is_the_vmap(swept(KEYS, scale=SCALES))
    assert_is_the_vmap(swept(KEYS, scale=SCALES))


def test_ranges_and_pandas_columns_are_taken_by_position():
    shuffled = pd.Series(SCALES, index=[6, 2, 4, 0, 1, 5, 3])
    assert_close(jcs.sweep(jnp.exp2, batch_size=3)(shuffled), 2**SCALES)
    assert jcs.sweep(jnp.square, batch_size=3)(range(4)).tolist() == [0, 1, 4, 9]


def test_it_composes_with_jit_and_grad():
    assert_is_the_vmap(jax.jit(jcs.sweep(case, batch_size=3))(KEYS, SCALES))
    slope = jax.grad(lambda a: jcs.sweep(lambda x: a * x, batch_size=3)(SCALES).sum())(2.0)
    assert slope == SCALES.sum()


def test_progress_is_shown_only_on_request(capsys):
    jcs.sweep(jnp.sin, batch_size=3)(SCALES)
    assert capsys.readouterr().err == ""
    jcs.sweep(jnp.sin, batch_size=3, progress=True)(SCALES)
    assert "7/7" in capsys.readouterr().err


def test_no_cases_and_bad_arguments(tmp_path):
    assert jcs.sweep(jnp.sin, batch_size=3)(SCALES[:0]).shape == (0,)
    for arguments in [(KEYS, SCALES[:3]), (KEYS, 1.0), ()]:
        with pytest.raises(ValueError, match="equally many rows"):
            jcs.sweep(case, batch_size=3)(*arguments)
    with pytest.raises(ValueError, match="batch_size must be at least 1"):
        jcs.sweep(case, batch_size=0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jcs.sweep(case, batch_size=3, checkpoint=tmp_path))(KEYS, SCALES)


def test_a_checkpoint_is_resumed_at_any_batch_size(tmp_path):
    assert_is_the_vmap(jcs.sweep(case, batch_size=2, checkpoint=tmp_path)(KEYS, SCALES))
    first, second, *rest = sorted(tmp_path.glob("cases-*"))
    kept = first.stat().st_ino
    for path in (second, *rest):
        path.unlink()
    assert_is_the_vmap(jcs.sweep(case, batch_size=3, checkpoint=tmp_path)(KEYS, SCALES))
    assert first.stat().st_ino == kept
    assert [int(path.stem[6:]) for path in sorted(tmp_path.glob("cases-*"))] == [0, 2, 5]


def test_a_checkpoint_of_another_sweep_is_refused(tmp_path):
    def run(scales, offsets=SCALES):
        return jcs.sweep(lambda x: x + offsets, batch_size=3, checkpoint=tmp_path)(scales)

    assert_close(run(SCALES), run(SCALES))
    with pytest.raises(jcs.FileError, match="differs in its arguments"):
        run(SCALES[::-1])
    with pytest.raises(jcs.FileError, match="differs in its function"):
        run(SCALES, offsets=-SCALES)
    (tmp_path / "sweep.npz").unlink()
    with pytest.raises(jcs.FileError, match=r"no sweep\.npz"):
        run(SCALES)


def test_a_checkpoint_compares_the_function_whatever_path_it_takes(tmp_path):
    def run(factor):
        swept = jcs.sweep(
            lambda x: factor * jcs.fwht(x * jnp.ones(4)), batch_size=3, checkpoint=tmp_path
        )
        return swept(SCALES)

    first = run(2)
    for target in (Target("cpu", kernels=False), standard("gpu")):
        with forced(target), warnings.catch_warnings(action="error"):
            assert_close(run(2), first)
            with pytest.raises(jcs.FileError, match="differs in its function"):
                run(3)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_checkpoint_knows_an_operator_that_lives_on_the_host(tmp_path):
    def run(factor):
        A = jcs.as_operator(aslinearoperator(factor * np.eye(2, dtype=np.float32)))
        return jcs.sweep(lambda x: A @ jnp.full(2, x), batch_size=3, checkpoint=tmp_path)(SCALES)

    assert_close(run(1), run(1))
    before = contents(tmp_path)
    with pytest.raises(jcs.FileError, match="differs in its function"):
        run(10)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: 1e-12 * x, lambda x: 1.01e-12 * x),
        (lambda x: jnp.stack([1e9 / x, x / 7]), lambda x: jnp.stack([1e9 / x, x / 6])),
        (lambda x: (x / 2).astype(int), lambda x: (x / 2 + jnp.where(x == 4, 1.0, 0)).astype(int)),
        (lambda x: jnp.log(x - 3), lambda x: jnp.log(jnp.abs(x - 3))),
        (jnp.sin, jnp.isnan),
    ],
    ids=["tiny", "beside a large entry", "one count", "NaN", "dtype"],
)
def test_a_checkpoint_tells_a_change_from_rounding(first, second, tmp_path):
    def run(function):
        return jcs.sweep(function, batch_size=3, checkpoint=tmp_path)(SCALES)

    np.testing.assert_array_equal(run(first), run(first))
    with pytest.raises(jcs.FileError, match=r"differs in its (function|results)"):
        run(second)


def test_a_checkpoint_takes_results_that_are_only_rounding_as_the_same(tmp_path):
    def noise(x, root):
        error = jnp.abs(root(x + 0.1) ** 2 - (x + 0.1))
        return error, jnp.log(error)

    ways = jnp.sqrt, lambda x: jnp.exp(jnp.log(x) / 2)
    first, other = (jax.jit(functools.partial(noise, root=root)) for root in ways)
    stored = jcs.sweep(first, batch_size=3, checkpoint=tmp_path)(SCALES)
    assert not np.allclose(stored[0], other(SCALES)[0], rtol=0.5, atol=0)
    resumed = jcs.sweep(other, batch_size=3, checkpoint=tmp_path)(SCALES)
    np.testing.assert_array_equal(resumed, stored)


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_a_checkpoint_notices_a_change_in_one_success_of_many(tmp_path, is_closed_over):
    def run(failure):
        failure = np.int32([failure]) if is_closed_over else failure
        swept = jcs.sweep(lambda i: jnp.all(i != failure), batch_size=16, checkpoint=tmp_path)
        return swept(np.arange(400, dtype=np.int32))

    assert run(-1).all() and run(-2).all()
    with pytest.raises(jcs.FileError, match="case 77 now gives another result"):
        run(77)


def test_a_checkpoint_takes_more_cases_and_works_out_few_of_the_old(tmp_path):
    seen, cases = [], np.arange(500, dtype=np.float32)

    def double(x):
        jax.debug.callback(seen.append, x)
        return 2 * x

    swept = jcs.sweep(double, batch_size=4, checkpoint=tmp_path)
    swept(cases[:102])
    jax.effects_barrier()
    seen.clear()
    np.testing.assert_array_equal(swept(cases[:110]), 2 * cases[:110])
    jax.effects_barrier()
    assert len(seen) == 16 + 8
    with pytest.raises(jcs.FileError, match="it has 110 cases, not 102"):
        swept(cases[:102])
    with pytest.raises(jcs.FileError, match="differs in its arguments"):
        swept(np.where(cases == 57, 0, cases))


def test_a_chunk_beyond_a_gap_is_not_replaced_by_another_function(tmp_path):
    jcs.sweep(jnp.sin, batch_size=3, checkpoint=tmp_path)(SCALES)
    min(tmp_path.glob("cases-*")).unlink()
    before = contents(tmp_path)
    with pytest.raises(jcs.FileError, match="differs in its function"):
        jcs.sweep(jnp.cos, batch_size=3, checkpoint=tmp_path)(SCALES)
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.slow
def test_the_checkpoints_of_earlier_releases_resume(tmp_path):
    same, other = (
        jcs.sweep(trial, batch_size=4, checkpoint=tmp_path)
        for trial in (golden.trial, lambda key, scale: golden.trial(key, 100 * scale))
    )

    def run(count, swept=same, scales=golden.SCALES):
        return swept(golden.KEYS[:count], scale=scales[:count])

    def restore(release, chunks):
        shutil.rmtree(tmp_path)
        shutil.copytree(Path(golden.__file__).with_name("sweeps") / release, tmp_path)
        for path in sorted(tmp_path.glob("cases-*"))[chunks:]:
            path.unlink()

    expected = jax.vmap(golden.trial)(golden.KEYS, golden.SCALES)["x"]
    releases, counts = ("fdde5d4", "f6cd83d"), (golden.CASES, golden.CASES + 2)
    for release, chunks, count in itertools.product(releases, (2, 3), counts):
        restore(release, chunks)
        resumed = run(count)
        assert_close(resumed["x"], expected[:count])
        stored = jcs.load(tmp_path / "cases-000000000.npz")["results"]
        np.testing.assert_array_equal(resumed["error"][:3], stored[0])
    restore("fdde5d4", 2)
    before = contents(tmp_path)
    with pytest.raises(jcs.FileError, match="differs in its arguments"):
        run(golden.CASES, scales=np.where(golden.SCALES == 4, 5, golden.SCALES))
    with pytest.raises(jcs.FileError, match="differs in its function"):
        run(golden.CASES, other)
    assert contents(tmp_path) == before


def test_cases_that_float32_would_merge_are_refused():
    with pytest.raises(ValueError, match="x64"):
        jcs.sweep(jnp.sin, batch_size=3)(1.7e9 + np.arange(7.0))


def test_data_that_is_closed_over_is_not_folded():
    X = np.arange(2**13, dtype=np.float32).reshape(-1, 8)

    def is_folded(mapped):
        function = mapped(lambda s: s * jnp.sin(jnp.asarray(X)).sum(0))
        return " sine(" not in jax.jit(function).lower(SCALES).compile().as_text()

    assert is_folded(jax.vmap)
    assert not is_folded(functools.partial(jcs.sweep, batch_size=7))


KILLED_SWEEP = """
import os, signal, sys
import jax, numpy as np, jcs

def case(key):
    A = jcs.gaussian(key, 8, 16)
    return jcs.omp(A, A @ jcs.data.sparse_signal(key, 16, 2), 2)

def replace(*paths, real=os.replace, seen=[]):
    seen.append(paths)
    if len(seen) == int(sys.argv[2]):  # the chunk is written, but not yet in place
        os.kill(os.getpid(), signal.SIGKILL)
    real(*paths)

os.replace = replace
keys = jax.random.split(jax.random.key(0), 23)
resumed = jcs.sweep(case, batch_size=2, checkpoint=sys.argv[1])(keys)
jax.tree.map(np.testing.assert_array_equal, resumed, jcs.sweep(case, batch_size=2)(keys))
"""


@pytest.mark.slow
def test_a_sweep_killed_three_times_ends_with_the_uninterrupted_result(tmp_path):
    def run(kill_at):
        command = [sys.executable, "-c", KILLED_SWEEP, tmp_path, str(kill_at)]
        return subprocess.run(command).returncode, len(list(tmp_path.glob("cases-*.npz")))

    assert [run(4) for _ in range(3)] == [(-signal.SIGKILL, count) for count in (2, 5, 8)]
    assert run(5) == (0, 12)  # only four chunks were left to write


@pytest.mark.slow
def test_a_swept_fit_on_data_that_it_closes_over_is_left_for_run_time():
    X, Y = (np.random.default_rng(q).standard_normal((800, q), np.float32) for q in (585, 227))
    l2s = np.geomspace(0.1, 100, 6, dtype=np.float32)
    swept = jcs.sweep(lambda l2: jcs.fit_ridge(X, Y, l2=l2, intercept=True).weights, batch_size=6)
    program = jax.jit(swept).lower(l2s).compile()
    assert not re.search(r"f32\[585,(585|227)\]\S* constant\(", program.as_text())
    X = X - X.mean(0, dtype=float)
    expected = [np.linalg.solve(X.T @ X + l2 * np.eye(585), X.T @ Y) for l2 in l2s]
    np.testing.assert_allclose(program(l2s), expected, atol=1e-4)
