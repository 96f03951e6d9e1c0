"""Two real processes, joined by `jax.distributed` over loopback, each with half of the rows."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jcs
from tests.support import assert_close

RNG = np.random.default_rng(0)
X = RNG.standard_normal((64, 6)).astype(np.float32)
Y = (X @ RNG.standard_normal((6, 16)) > 2).astype(np.float32)


def work(X, Y, **options):
    def case(key):
        return jcs.srht(key, 4, 16) @ jcs.data.sparse_signal(key, 16, 3)

    A = jcs.hadamard_rows(jax.random.key(0), 8, 16)
    model = jcs.fit_compressed_labels(X, Y, A, l2=0.5, intercept=True).regressor
    swept = jcs.sweep(case, batch_size=4, **options)(jax.random.split(jax.random.key(1), 11))
    return [np.asarray(x) for x in (model.weights, model.intercept, swept)]


@pytest.mark.slow
def test_two_processes_get_the_one_process_model_and_sweep(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [
        subprocess.Popen(
            [sys.executable, "-m", __name__, address, str(rank), tmp_path],
            env=env | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in range(2)
    ]
    try:
        assert [host.wait(timeout=300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    expected = work(X, Y)
    for rank in range(2):
        for results in jcs.load(tmp_path / f"{rank}.npz"):
            jax.tree.map(assert_close, results, expected)


if __name__ == "__main__":
    address, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    mesh = jax.make_mesh((2,), ("rows",))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    halves = [
        jax.make_array_from_process_local_data(sharding, np.split(a, 2)[rank]) for a in (X, Y)
    ]
    own = folder / f"disk-{rank}"
    first = work(*halves, mesh=mesh, checkpoint=own)
    if rank:  # as if this host had been stopped a chunk earlier than the other
        max(own.glob("cases-*")).unlink()
    jcs.save(folder / f"{rank}.npz", [first, work(*halves, mesh=mesh, checkpoint=own)])
    jax.distributed.shutdown()
