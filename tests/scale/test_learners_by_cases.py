"""Users' own ways of spreading fits over four simulated devices, against plain calls."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jcs
from tests.oracles.ridge import problem
from tests.support import assert_close

X, Y = problem(40, 5, 6)
TAGS = np.float32(np.median(Y, axis=0) < Y)
LEVELS = np.float32([0.5, 1, 2, 4])
SPLIT = PartitionSpec("devices")


@pytest.mark.slow
def test_four_devices():
    module = "tests.scale.test_learners_by_cases"
    subprocess.run([sys.executable, "-m", module], check=True, cwd=Path(__file__).parents[2])


def ridge(level):
    return jcs.fit_ridge(X, Y, l2=level, intercept=True).predict(X)


def learners():
    key = jax.random.key(0)
    code, line = jcs.hadamard_rows(key, 4, 6), eqx.nn.Linear(5, 6, key=key)
    training = {"loss": "squared", "optimizer": optax.sgd(1e-3), "steps": 2, "batch_size": 8}
    return {
        "ridge": ridge,
        "slope": jax.grad(lambda level: ridge(level)[0, 0]),
        "kernel": lambda x: jcs.fit_ridge(X, Y, l2=1.0, kernel=jcs.gaussian_kernel(x)).predict(X),
        "labels": lambda x: jcs.fit_compressed_labels(X, TAGS, code, l2=x).predict(X, 1).values,
        "knn": lambda x: jcs.fit_sketched_knn(X, TAGS, None, l2=x, neighbors=3).scores(X),
        "summary": lambda x: jcs.summarize(x * X, Y).add(x * X, Y).fit(l2=1.0).predict(X),
        "svm": lambda x: jcs.fit_svm(X, TAGS[:, 0], C=x, intercept=True).decision_function(X),
        "boosted": lambda x: jcs.fit_boosted_svm(key, X, TAGS[:, 0], m=2, rounds=1, C=x).weights,
        "train": lambda x: jcs.train(key, line, x * X, Y, **training).predict(X),
    }


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("devices",), (AxisType.Explicit,))
    split = NamedSharding(mesh, SPLIT)
    levels = jax.device_put(LEVELS, split)
    for name, fit in learners().items():
        print(name, flush=True)
        expected = np.stack([jax.jit(fit)(level) for level in LEVELS])
        by_hand = jax.shard_map(lambda x, fit=fit: fit(x[0])[None], mesh=mesh, out_specs=SPLIT)
        for spread in by_hand, jax.vmap(fit):
            found = jax.jit(spread)(levels)
            assert found.sharding.is_equivalent_to(split, found.ndim)
            assert_close(found, expected, 3e-2 if name in ("svm", "boosted") else 1e-4)

    expected = jax.vmap(ridge)(LEVELS)
    assert_close(jax.vmap(ridge)(levels), expected, 1e-4)
    with jax.set_mesh(mesh):
        assert_close(jax.vmap(ridge)(levels), expected, 1e-4)

    S, y = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(X)), TAGS[:, 0]
    for fit in lambda y: jcs.fit_svm(S, y, C=1.0), lambda y: jcs.fit_ridge(S, y, l2=1.0):
        assert_close(jcs.check(fit(jax.device_put(y, split))).weights, fit(y).weights, 3e-2)


if __name__ == "__main__":
    main()
