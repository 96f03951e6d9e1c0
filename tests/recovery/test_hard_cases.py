"""Faults that users report against other libraries."""

import jax
import numpy as np
import pytest

import jcs
from jcs import Status
from tests.support import assert_close

LEAST_SQUARES = [jcs.omp, jcs.foba, jcs.cosamp, jcs.subspace_pursuit, jcs.htp]
GREEDY = [*LEAST_SQUARES, jcs.correlation_decode]


@pytest.mark.parametrize("decoder", GREEDY)
def test_columns_need_not_have_unit_length(decoder):
    A = [[10, 0, 0], [10, 2, 0], [0, 0, 1]]
    assert_close(decoder(A, [0, 4, 0], 1, max_k=5).x, [0, 2, 0])


@pytest.mark.parametrize("decoder", [*GREEDY, jcs.ssmp, jcs.lasso_lars])
def test_k_above_the_rank_is_reported(decoder):
    A = np.array([[1, 0, 0.6], [0, 1, 0.8], [0, 0, 0]])
    result = decoder(A, [3, -1, 2], 5)
    assert_close(result.x, [3, -1, 0])
    assert_close(result.residual_norm, 2)
    assert result.status == Status.RANK_DEFICIENT


@pytest.mark.parametrize("decoder", [*LEAST_SQUARES, jcs.lasso_lars])
def test_k_above_the_true_sparsity_adds_nothing(decoder):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, 64))
    X = rng.permuted(np.pad(rng.standard_normal((200, 3)), [(0, 0), (0, 61)]), axis=1)
    result = jcs.check(decoder(A, X @ A.T, 6))
    assert ((np.asarray(result.x) != 0) == (X != 0)).all()
    assert_close(result.x, X)


@pytest.mark.parametrize("noise, expected", [(0.25, [2, 0.4, 0]), (9, [0, 0, 0])])
def test_noise_bounds_the_norm_and_not_its_square(noise, expected):
    assert_close(jcs.omp(np.eye(3), [2, 0.4, 0.1], 3, noise=noise).x, expected)


def test_ties_on_the_lasso_path():
    assert_close(jcs.lasso(np.eye(3), [3, 3, 1], 0.5).x, [2.5, 2.5, 0.5])
    path = jcs.lasso_path(np.eye(3), [3, 3, 1])
    assert_close(np.asarray(path.penalties)[: path.count], [3, 1, 0])


def test_a_variable_leaves_and_returns():
    path = jcs.check(jcs.lasso_path([[1, 2], [0, 1]], [4, -1]))
    assert path.count == 5
    assert_close(np.asarray(path.penalties)[:5], [7, 2, 1, 1 / 3, 0])
    assert_close(np.asarray(path.x)[:5], [[0, 0], [0, 1], [3, 0], [11 / 3, 0], [6, -1]])


def test_a_very_small_scale():
    x = jcs.lasso(np.eye(3), 1e-8 * np.array([3, 2, 1]), 5e-9).x
    assert_close(x, 1e-8 * np.array([2.5, 1.5, 0.5]))


def test_a_zero_column():
    A, y = [[1, 0, 0], [0, 0, 1], [1, 0, 1]], [2, 1, 3]
    assert_close(jcs.lasso(A, y, 0.3).x, [1.9, 0, 0.9])
    assert_close(jcs.omp(A, y, 2, max_k=5).x, [2, 0, 1])


@pytest.mark.parametrize("decoder", GREEDY)
def test_nearly_dependent_columns_in_float32(decoder):
    A = [[1, 1, 0], [1e-4, 0, 0], [0, 1e-4, 0]]
    assert_close(jcs.check(decoder(A, [3, 1e-4, 2e-4], 2, max_k=5)).x, [1, 2, 0], rtol=1e-3)


def test_nearly_dependent_columns_in_a_batch_that_uses_the_gram_matrix():
    A = np.pad([[1, 1], [1e-4, 0], [0, 1e-4]], [(0, 5), (0, 0)])
    X = np.random.default_rng(0).uniform(1, 2, (70, 2))
    assert_close(jcs.check(jcs.omp(A, X @ A.T, 2)).x, X, rtol=1e-3)


@pytest.mark.parametrize("batch", [(), (64,)])
def test_a_close_choice_survives_reduced_matmul_precision(batch):
    y = np.broadcast_to([1, 1.003, 0], (*batch, 3))
    with jax.default_matmul_precision("bfloat16"):
        assert_close(jcs.omp(np.eye(3), y, 1).x, y * [0, 1, 0])


def test_a_traced_k():
    def solve(k, max_k=3):
        return jcs.omp(np.eye(4), [1, -5, 3, 2], k, max_k=max_k).x

    assert_close(jax.vmap(solve)(np.arange(1, 4)), [[0, -5, 0, 0], [0, -5, 3, 0], [0, -5, 3, 2]])
    with pytest.raises(TypeError, match="Pass max_k="):
        jax.vmap(lambda k: solve(k, None))(np.arange(1, 4))
    with pytest.raises(ValueError, match="exceeds max_k=3"):
        solve(4)


def test_ties_go_to_the_lowest_index_across_blocks():
    y = np.zeros(200)
    y[[150, 70, 199]] = 1
    assert jcs.omp(np.eye(200), y, 2).indices.tolist() == [70, 150]


def test_no_atoms_and_no_signals():
    assert not np.asarray(jcs.check(jcs.omp(np.eye(3), [1, 2, 3], 0)).x).any()
    assert jcs.omp(np.eye(3), np.zeros((0, 3)), 2).x.shape == (0, 3)
