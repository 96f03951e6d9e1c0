"""Every implementation of an operation gives what its reference does, for every kind of device."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.linear_model import orthogonal_mp

import jcs
from jcs._src.kernels.ascent import ascent_op
from jcs._src.kernels.factor import inverse_cholesky_op
from jcs._src.kernels.gram import gram_op
from jcs._src.kernels.hadamard import fwht_op, sampled_op
from jcs._src.kernels.nearest import nearest_op
from jcs._src.kernels.op import Op
from jcs._src.kernels.optimality import optimality_op
from jcs._src.kernels.pursuit import pursuit_op
from jcs._src.kernels.sparse_product import times_op
from jcs._src.kernels.target import Target, forced
from tests.support import assert_close
from tests.transforms.reference import draw, draw_sampling

# The accelerators have so little memory that every loop over blocks takes several turns.
TARGETS = {
    "cpu-kernel": Target("cpu"),
    "cpu-xla": Target("cpu", kernels=False),
    "gpu-kernel": Target("gpu", 2**13),
    "tpu-kernel": Target("tpu", 2**13),
    "tpu-xla": Target("tpu", 2**13, kernels=False),
}
REFERENCE = Target("gpu", 2**27, kernels=False)
every_target = pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)


def pursuit(lasso):
    A, Y = np.split(draw((20, 139 + 60)), [139], axis=1)
    A /= np.linalg.norm(A, axis=0)
    Y[:, 0], Y[:, 1], Y[:, 2] = 0, np.nan, A[:, -1]
    levels = (np.full(60, level, np.float32) for level in (1e-5, 99))
    operands = A.T @ A, 1 + np.abs(A[0]), Y.T @ A, *levels, np.arange(60, dtype=np.int32)[::-1] % 8
    return pursuit_op, operands, {"width": 7, "lasso": lasso, "limit": 14.0}


def sampling(shape, axis, transposed):
    signs, rows = draw_sampling(1500, 33)
    return sampled_op, (draw(shape), signs, rows), {"axis": axis, "transposed": transposed}


def sparse(columns, transposed):
    density = np.where(np.arange(70) % 9, 0.02, 0.9)[:, None]  # long rows, short ones and none
    density[5] = 0
    dense = draw((70, 1300)) * (np.random.default_rng(1).random((70, 1300)) < density)
    S = scipy.sparse.coo_array(dense)
    S = S.T if transposed else S
    return times_op, (S.row, S.col, S.data, draw((S.shape[1], columns))), {"height": S.shape[0]}


def neighbours():
    points, queries = np.split(draw((1040, 9)), [1001])
    return nearest_op, (points, np.float32(0.25), points[0] / 4, queries), {"k": 3, "trust": 0.9999}


def optimality():
    X, Y, W, factor = draw((700, 21)), draw((700, 5)), draw((21, 5)), draw((21, 9))
    Y, W = (M * np.float32([1, 1e9, 1e-9, 0, 3]) for M in (Y, W / 4))
    norms = np.linalg.norm(X, axis=0) / 100  # so that every field is of a size that shows
    return optimality_op, (X, Y, X[0, :5], W, factor / 100, norms, np.float32(30)), {}


CASES = {
    "fwht": (fwht_op, (draw((9, 256)),), {"axis": 1}),
    "sample rows": sampling((9, 1500), 1, False),
    "sample columns": sampling((1500, 9), 0, False),
    "spread": sampling((9, 33), 1, True),
    "omp": pursuit(False),
    "lasso": pursuit(True),
    "sparse matrix": sparse(19, False),
    "sparse vector": sparse(1, True),
    "nearest": neighbours(),
    "optimality": optimality(),
    "gram": (gram_op, (draw((300, 21)),), {}),
    "inverse_cholesky": (inverse_cholesky_op, (np.cov(draw((21, 99))).astype(np.float32),), {}),
}


def test_every_operation_with_a_kernel_is_listed():
    # The ascent only proposes a point, and tests/models/test_svm_sparse.py holds it to the optimum.
    assert {op for op in Op.ALL if op.kernels} == {case[0] for case in CASES.values()} | {ascent_op}


@pytest.mark.parametrize("name", CASES)
def test_every_implementation_agrees_with_the_reference(name):
    op, operands, options = CASES[name]

    def run(target):
        with forced(target):
            return jax.tree.leaves(op(*operands, **options))

    expected = run(REFERENCE)
    for target in TARGETS.values():
        results = run(target)
        if op is pursuit_op and target.is_cpu and (results[0] == len(operands[0])).all():
            continue  # Without its kernel a CPU takes no steps, and leaves them to the search.
        for actual, wanted in zip(results, expected, strict=True):
            assert actual.dtype == wanted.dtype
            assert_close(actual, wanted, 1e-9 if actual.dtype == np.int32 else None)


@pytest.mark.parametrize("name", ["gpu", "tpu"])
def test_an_accelerator_takes_every_ordinary_step_of_omp_in_its_loop_of_fixed_length(name):
    A, Y = np.split(draw((20, 60 + 50)), [60], axis=1)
    A /= np.linalg.norm(A, axis=0)
    levels = np.full(50, 1e-5, np.float32)
    operands = A.T @ A, A[0], Y.T @ A, levels, levels, np.full(50, 5, np.int32)
    with forced(Target(name, 2**27)):
        indices, factor, coordinates, *_ = pursuit_op(*operands, width=5, lasso=False, limit=14.0)
    expected = np.take_along_axis(orthogonal_mp(A, Y, n_nonzero_coefs=5).T, np.asarray(indices), 1)
    assert_close(np.einsum("bi,bij->bj", coordinates, factor), expected)


@every_target
def test_the_error_of_a_sparse_product_does_not_grow_with_the_length_of_a_row(target):
    X = np.random.default_rng(0).random((2_000_000, 2), np.float32) / 1000 + 0.1
    S, y = jcs.SparseMatrix.from_scipy(scipy.sparse.csr_array(X)), np.ones((len(X), 2), np.float32)
    exact = X.sum(0, dtype=float)
    assert abs(np.cumsum(X[:, 0])[-1] / exact[0] - 1) > 1e-3  # as one term at a time gives it
    with forced(dataclasses.replace(target, block=target.block and 2**27)):
        assert_close(S.T @ y[:, 0], exact, 1e-5)
        if target.is_cpu:
            assert_close(S.T @ y, np.stack([exact, exact], 1), 1e-5)


def test_long_sums_of_sparse_operators_and_of_duplicates_are_accurate():
    n = 2_000_000
    tenths, zeros = np.full(n, 0.1, np.float32), np.zeros(n, np.int32)
    column = jcs.SparseMatrix(np.arange(n, dtype=np.int32), zeros, tenths, (n, 1))
    A = jcs.expander(jax.random.key(0), 1, n, degree=1)
    assert_close(A @ tenths, [n / 10], 1e-5)
    assert_close(A @ column, [[n / 10]], 1e-5)
    assert_close(jcs.as_operator(column).column_norms(), [n**0.5 / 10], 1e-5)
    summed = jcs.SparseMatrix.from_coo(zeros, zeros, tenths, (1, 1))
    assert_close(summed.to_dense(), [[n / 10]], 1e-5)


def test_neighbours_stay_exact_where_bfloat16_cannot_tell_the_points_apart():
    points, queries = np.split(draw((1040, 9)) / 100 + draw((1040, 1)).round() * 5, [1001])
    with forced(TARGETS["gpu-kernel"]):
        found = jcs.nearest(points, queries, 3)
    np.testing.assert_array_equal(found.indices, np.argsort(cdist(queries, points))[:, :3])


@pytest.mark.parametrize("decoder", [jcs.correlation_decode, jcs.cosamp, jcs.htp])
def test_whole_supports_on_the_gram_matrix_give_what_the_atoms_do(decoder):
    A, Y = np.split(draw((30, 40 + 48)), [40], axis=1)
    A[:, 1] = A[:, 0] + 0.01 * A[:, 2]  # too close for the Gram matrix
    Y = Y.T / 10 + 3 * A.T[np.arange(48) % 40] - 2 * A.T[(7 * np.arange(48) + 3) % 40]
    Y[1], Y[2] = 0, np.nan
    ks, results = (np.arange(48) + 2) % 4, []
    for name in ("cpu-xla", "gpu-kernel"):
        with forced(TARGETS[name]):
            results.append(decoder(A, Y, ks, max_k=3))
    assert results[0].status.tolist() == results[1].status.tolist()
    np.testing.assert_allclose(results[0].x, results[1].x, 1e-3, 1e-3)
