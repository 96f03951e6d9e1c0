"""`SparseMatrix` agrees with SciPy, and passes through JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jcs import SparseMatrix
from tests.support import assert_close, assert_gradient_matches, assert_lowers_for_accelerators

RNG = np.random.default_rng(0)
ROWS, COLS = np.array([2, 0, 2, 0, 2], np.int32), np.array([3, 1, 0, 1, 3], np.int32)
VALUES = np.array([1, 2, 3, 4, 5], np.float32)
DENSE = np.array([[0, 6, 0, 0], [0, 0, 0, 0], [3, 0, 0, 6]], np.float32)
X = RNG.standard_normal((4, 3)).astype(np.float32)


def from_values(values):
    return SparseMatrix.from_coo(ROWS, COLS, values, (3, 4))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_takes_every_scipy_format(layout):
    S = scipy.sparse.coo_matrix((VALUES, (ROWS, COLS))).asformat(layout)
    assert_close(SparseMatrix.from_scipy(S).to_dense(), DENSE)


def test_duplicates_are_summed_after_promotion_and_the_input_is_left_alone():
    S = scipy.sparse.csr_array((np.array([100, 100], np.int8), [0, 0], [0, 2]), shape=(1, 1))
    assert SparseMatrix.from_scipy(S).to_dense().tolist() == [[200]]
    assert S.data.tolist() == [100, 100]
    assert_close(from_values(VALUES).to_dense(), DENSE)


def test_multiplies_on_both_sides():
    S = from_values(VALUES)
    assert (S.shape, S.T.shape, S.dtype) == ((3, 4), (4, 3), np.float32)
    assert_close(S @ X, DENSE @ X)
    assert_close(X @ S, X @ DENSE)
    assert_close(S @ X[:, 0], DENSE @ X[:, 0])
    assert_close(X[0] @ S, X[0] @ DENSE)
    assert_close(S.T @ (1j * X.T), DENSE.T @ (1j * X.T))


def test_is_right_across_blocks():
    S = scipy.sparse.random_array((300, 200), density=0.2, rng=RNG, dtype=np.float32)
    W = RNG.standard_normal((200, 256)).astype(np.float32)
    multiply = jax.jit(lambda W: SparseMatrix.from_scipy(S) @ W)
    assert_close(multiply(W), S @ W)
    assert_close(jax.export.export(multiply)(W).call(W), S @ W)  # the portable path


def test_a_matrix_without_entries_is_zero():
    for S in (
        SparseMatrix.from_coo([], [], [], (3, 4)),
        SparseMatrix.from_scipy(scipy.sparse.csr_array((3, 4))),
    ):
        assert_close(S @ X, np.zeros((3, 3)))
        assert_close(S.to_dense(), np.zeros((3, 4)))


def test_maps_and_lowers():
    products = jax.vmap(lambda values: from_values(values) @ X)(np.stack([VALUES, -VALUES]))
    assert_close(products, np.stack([DENSE @ X, -DENSE @ X]))
    stack = np.stack([X, -2 * X], axis=2)
    products = jax.vmap(lambda W: from_values(VALUES) @ W, in_axes=2)(stack)
    assert_close(products, np.stack([DENSE @ X, -2 * DENSE @ X]))
    assert_lowers_for_accelerators(lambda values: from_values(values) @ X, VALUES)


def test_differentiates_with_respect_to_both_factors(x64):
    assert_gradient_matches(lambda v: jnp.sin(from_values(v) @ X).sum(), VALUES.astype(float))
    assert_gradient_matches(lambda W: jnp.sin(from_values(VALUES) @ W).sum(), X.astype(float))


def test_a_traced_index_out_of_range_gives_nan():
    dense = jax.jit(lambda rows: SparseMatrix.from_coo(rows, COLS, VALUES, (3, 4)).to_dense())
    assert_close(dense(ROWS), DENSE)
    assert np.isnan(dense(ROWS + 1)).any() and np.isnan(dense(ROWS - 1)).any()


@pytest.mark.parametrize(
    ("call", "error", "remedy"),
    [
        (lambda: SparseMatrix.from_scipy(DENSE), TypeError, "SciPy sparse"),
        (lambda: SparseMatrix.from_coo(ROWS, COLS, VALUES, (2, 4)), ValueError, r"outside 0\.\.1"),
        (lambda: SparseMatrix.from_coo(-ROWS, COLS, VALUES, (3, 4)), ValueError, "from -2"),
        (lambda: SparseMatrix.from_coo(VALUES, COLS, VALUES, (9, 4)), TypeError, "integers"),
        (lambda: SparseMatrix.from_coo(ROWS, COLS, VALUES, (3, 2**31)), ValueError, "below 2"),
        (lambda: from_values(VALUES[:2]), ValueError, "one length"),
        (lambda: from_values(VALUES) @ X.T, ValueError, "with 4 rows"),
    ],
)
def test_is_refused(call, error, remedy):
    with pytest.raises(error, match=remedy):
        call()
