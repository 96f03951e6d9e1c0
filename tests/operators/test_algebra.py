"""Operators combine like matrices, take every kind of data, and work in bounded memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.sparse

import jcs
from tests.support import assert_close

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
LEFT = (RNG.standard_normal((2, 3)) + 1j * RNG.standard_normal((2, 3))).astype(np.complex64)
RIGHT = RNG.standard_normal((3, 4)).astype(np.float32)


def temporaries(fn, *args):
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes


def test_transposes_products_and_multiples_equal_those_of_the_matrices():
    A, B, D = jcs.as_operator(LEFT), jcs.as_operator(RIGHT), jcs.random_signs(KEY, 3)
    signs = np.asarray(D.to_dense())
    assert_close((-(A @ B).H / 4j).to_dense(), -(LEFT @ RIGHT).conj().T / 4j)
    assert_close((np.float64(3) * A.T.H).to_dense(), 3 * LEFT.conj())
    assert_close((A @ D @ B).to_dense(), LEFT @ signs @ RIGHT)
    assert A.T.T is A and A.H.H is A


def test_stacks_and_empty_batches_multiply_as_in_numpy():
    A = jcs.sparse_sign(KEY, 3, 4, degree=2)
    matrix, X = np.asarray(A.to_dense()), RNG.standard_normal((2, 4, 4)).astype(np.float32)
    assert_close(A @ X, matrix @ X)
    assert_close(X @ A.T, X @ matrix.T)
    assert (X[0, :0] @ A.T).shape == (0, 3)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int64, np.float16])
@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, scipy.sparse.csr_array])
def test_narrow_types_are_promoted_before_any_arithmetic(kind, dtype):
    X = np.full((2, 3), 2**40 if dtype is np.int64 else 127).astype(dtype)
    if dtype is np.float16 and kind is scipy.sparse.csr_array:
        X = X.astype(np.float32)  # SciPy has no half precision
    product = jcs.as_operator(kind(X)) @ kind(X.T)
    assert product.dtype == np.float32
    assert_close(product, X.astype(float) @ X.T.astype(float))


def test_data_on_the_left_defers_to_the_operator():
    A, X = jcs.as_operator(RIGHT), np.arange(6.0).reshape(2, 3)
    for kind in (np.asarray, jnp.asarray, np.ndarray.tolist, scipy.sparse.csr_array):
        assert_close(kind(X) @ A, X @ RIGHT)
    assert not hasattr(A, "__array__")


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_column_norms_hold_at_any_scale(size):
    matrix = np.array([[3, 0, 0], [4, 0, 2]], np.float32) * np.float32(size)
    dense, sparse = jcs.as_operator(matrix), jcs.as_operator(scipy.sparse.csr_array(matrix))
    for A in (dense, sparse, dense @ jcs.as_operator(np.eye(3))):
        assert_close(A.column_norms(), np.array([5, 0, 2]) * size)


def test_sparse_columns_are_right_across_blocks():
    n = 10_001
    A = jcs.sparse_sign(KEY, 50, n)
    entries = np.ravel(A.values), (np.ravel(A.rows), np.arange(n).repeat(8))
    matrix, X = scipy.sparse.csr_array(entries), RNG.standard_normal((n, 3)).astype(np.float32)
    assert_close(A @ X, matrix @ X)
    assert_close(A @ scipy.sparse.csr_array(X), matrix @ X)
    assert_close(A.T @ X[:50], matrix.T @ X[:50])


def test_a_large_operator_multiplies_sparse_data_without_being_written_out():
    n = 2**14
    S = scipy.sparse.random_array((300, n), density=1e-4, rng=RNG, dtype=np.float32).tocsr()
    expected = scipy.fft.idct(S.toarray(), norm="ortho")
    assert_close(S @ jcs.dct(n).T, expected)


def test_sketching_rows_needs_no_copy_of_the_data():
    X = jax.ShapeDtypeStruct((131_072, 640), np.float32)
    used = temporaries(lambda X: jcs.sparse_sign(KEY, 4096, len(X), degree=1) @ X, X)
    assert used < X.size * 4 / 10


def test_a_composed_operator_never_forms_its_matrix():
    def measure(c):
        return jcs.srht(KEY, 20_000, 2**16) @ jcs.wavelet((256, 256), family="db4") @ c

    assert temporaries(measure, jax.ShapeDtypeStruct((2**16,), np.float32)) < 2**24
