"""Sharded transforms. The number of devices is fixed at start-up, so they run in a subprocess."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jcs
from jcs._src.kernels import build
from jcs._src.kernels.hadamard import sampled_hadamard
from tests.support import assert_close
from tests.transforms import reference
from tests.transforms.reference import draw, draw_sampling, matrix


@pytest.mark.slow
def test_sharded_batches_stay_where_they_are():
    child = subprocess.run(
        [sys.executable, "-m", "tests.transforms.test_sharding"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr
    assert child.stdout.split() == ["Auto", "Explicit", "Manual"]


def check(fn, operands, expected, collectives=()):
    """Compares the answer, and the ways in which the compiled program moves data."""
    compiled = jax.jit(fn).lower(*operands).compile()
    text = compiled.as_text()
    found = re.findall(r" (all-gather|all-reduce|all-to-all|collective-permute)[-a-z]*\(", text)
    assert set(found) == set(collectives), found
    assert_close(compiled(*operands), expected)
    return text


def with_adjoint(fn):
    def there_and_back(x, *rest):
        y, pull_back = jax.vjp(lambda x: fn(x, *rest), x)
        return pull_back(y)[0]

    return there_and_back


def main():
    def place(x, *spec):
        return jax.device_put(x, NamedSharding(mesh, P(*spec)))

    x, (signs, rows) = draw((16, 50)), draw_sampling(50, 16)
    S = matrix(signs, rows)
    on_rows = with_adjoint(lambda x: jcs.fwht(sampled_hadamard(x, signs, rows, -1)))
    on_columns = with_adjoint(lambda x: jcs.fwht(sampled_hadamard(x, signs, rows, 0), axis=0))
    stack = draw_sampling(50, 16, 8)
    on_stack = jax.vmap(lambda signs, rows: sampled_hadamard(x, signs, rows, -1))
    stacked = np.array([x @ matrix(*pair).T for pair in zip(*stack, strict=True)])
    tall, sampling = draw((16384, 256)), draw_sampling(16384, 16)
    long = draw((2**16, 16))

    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((8,), ("batch",), (kind,))
        check(on_rows, [place(x, "batch")], x @ S.T @ S)
        with jax.set_mesh(mesh):
            check(on_columns, [place(x.T, None, "batch")], S.T @ S @ x.T)
            check(on_stack, [place(a, "batch") for a in stack], stacked)
            sketch = matrix(*sampling) @ tall
            operands = [place(tall, "batch"), *sampling]
            check(lambda *args: sampled_hadamard(*args, 0), operands, sketch, ["all-reduce"])
            # Large enough for the dense kernel on one device, and for sums in runs.
            M, r, Y = place(long, "batch"), place(long[:, 0], "batch"), place(long[:8], "batch")
            check(lambda M, v: jcs.as_operator(M) @ v, [M, long[0]], long @ long[0])
            check(lambda M, Y: Y @ jcs.as_operator(M).T, [long, Y], long[:8] @ long.T)
            mapped = jax.vmap(lambda M, y: jcs.as_operator(M) @ y, (None, 0))
            check(mapped, [long, Y], long[:8] @ long.T)
            norms = np.linalg.norm(long.astype(float), axis=0)
            check(lambda M: jcs.as_operator(M).column_norms(), [M], norms, ["all-reduce"])
            if kind == AxisType.Auto:
                check(
                    lambda M, r: r @ jcs.as_operator(M), [M, r], long[:, 0] @ long, ["all-reduce"]
                )
        print(kind.name)

    def manual(fn):
        return jax.shard_map(fn, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))

    text = check(manual(on_rows), [place(x, "batch")], x @ S.T @ S)
    assert ('custom_call_target="jcs_' in text) == bool(build.load().vector_bytes)
    check(manual(on_stack), [place(a, "batch") for a in stack], stacked)
    y = manual(jcs.fwht)(place(tall[:8], "batch"))
    assert_close(y, reference.fwht(tall[:8]))
    print("Manual")


if __name__ == "__main__":
    main()
