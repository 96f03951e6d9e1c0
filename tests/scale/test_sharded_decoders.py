"""Decoders and sweeps on 8 simulated devices. JAX fixes its devices once, hence the subprocess."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jcs
from tests.support import assert_close


@pytest.mark.slow
def test_on_eight_devices():
    subprocess.run([sys.executable, "-m", __name__], check=True)


def run_without_communication(fn, *args):
    compiled = jax.jit(fn).lower(*args).compile()
    assert not re.findall(r"all-gather|all-to-all|collective-permute", compiled.as_text())
    return compiled(*args)


def check_decoders(mesh, decoders):
    # Hadamard rows alone would give basis pursuit many tied solutions.
    A = jcs.srht(jax.random.key(0), 24, 32) @ jcs.gaussian(jax.random.key(1), 32, 32)
    Y = np.random.default_rng(0).standard_normal((256, 24)).astype(np.float32)
    sharded = jax.device_put(Y, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
    for decode in decoders:
        x = run_without_communication(lambda A, Y, decode=decode: decode(A, Y).x, A, sharded)
        assert x.sharding.shard_shape(x.shape) == (32, 32)
        assert_close(x, decode(A, Y).x, rtol=1e-4)
    eager = decoders[0](A, sharded)
    assert eager.x.sharding.shard_shape((256, 32)) == (32, 32)


def check_toolkit(mesh):
    Y = np.random.default_rng(0).standard_normal((16, 12)).astype(np.float32)
    sharded = jax.device_put(Y, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
    A = jcs.dct(16)[2:14] @ jcs.from_functions(jax.numpy.cumsum, shape=(16, 16))
    key, kernel = jax.random.key(0), jcs.gaussian_kernel(3.0)
    for fn in (
        lambda Y: Y @ A,
        lambda Y: jcs.joint_omp(A, Y, 2).x,
        lambda Y: jcs.randomized_svd(key, Y, 2).U,
        lambda Y: jcs.leverage_scores(key, Y),
        lambda Y: jcs.nearest(Y, np.ones((3, Y.shape[1]), np.float32), 2).distances,
        lambda Y: jcs.nystrom(key, kernel, Y, 4)(Y),
    ):
        assert_close(fn(sharded), fn(Y), rtol=1e-4)


def check_sweep(mesh):
    def case(key, k):
        A = jcs.srht(key, 12, 16)
        return jcs.omp(A, A @ jcs.data.sparse_signal(key, 16, k), k, max_k=4).x

    keys, ks = jax.random.split(jax.random.key(0), 21), np.arange(21) % 5
    expected = jcs.sweep(case, batch_size=21)(keys, ks)
    assert_close(jcs.sweep(case, batch_size=10, mesh=mesh)(keys, ks), expected)
    where = jcs.sweep(lambda _: jax.lax.axis_index(mesh.axis_names), batch_size=8, mesh=mesh)(ks)
    assert where.tolist() == [i % 8 for i in range(21)]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 8)
    automatic = jax.make_mesh((2, 4), ("a", "b"), (AxisType.Auto,) * 2)
    explicit = jax.make_mesh((8,), ("a",), (AxisType.Explicit,))
    omps = [
        lambda A, Y: jcs.omp(A, Y, 4),
        lambda A, Y: jax.vmap(lambda y: jcs.omp(A, y, 4))(Y),
    ]
    check_decoders(automatic, [*omps, lambda A, Y: jcs.cosamp(A, Y, 4), jcs.basis_pursuit])
    check_decoders(explicit, omps[:1])
    check_sweep(automatic)
    with jax.set_mesh(explicit):
        check_decoders(explicit, omps)
        check_sweep(explicit)
        check_toolkit(explicit)
