"""Products with a stored matrix and the lengths of its columns, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jcs
from jcs._src.kernels.runtime.target import Target, forced
from tests.support import assert_close, assert_lowers_for_accelerators, needs_kernel
from tests.transforms.reference import draw

SHAPE = 130, 257  # just large enough for the kernel
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def call(name, shape, *operands, **attributes):
    result = jax.ShapeDtypeStruct(shape, operands[0].dtype)
    return jax.ffi.ffi_call(f"jcs_{name}", result)(*operands, **attributes)


@needs_kernel
@both_precisions
def test_the_kernels_at_every_vector_width(x64, width, dtype):
    # Every height of a tile, streamed and packed; narrow panels; several strips, bands and shares.
    sizes = [
        (1, 16, 1),
        (35, 17, 15),
        (300, 1001, 47),
        (40, 20_000, 2),
        (40_000, 19, 3),
        (9, 50, 1600),
    ]
    cases = [(draw((m, n), dtype), draw((b, m), dtype), draw((b, n), dtype)) for m, n, b in sizes]

    def results(A, Y, X):
        gram, columns = A[:, :500], jnp.resize(X, (16, A.shape[1])).T
        return (
            call("dense_times", X.shape, A, Y, transposed=False, vector_bytes=width),
            call("dense_times", Y.shape, A, X, transposed=True, vector_bytes=width),
            call("column_norms", A.shape[1:], A, vector_bytes=width),
            call("dense_columns", (len(A), 16), A, columns, vector_bytes=width),
            call("wide_gram", 2 * gram.shape[1:], gram, vector_bytes=width),
        )

    found = jax.jit(lambda cases: [results(*case) for case in cases])(cases)
    for (A, Y, X), actual in zip(cases, found, strict=True):
        A = A.astype(float)
        gram, columns = A[:, :500], np.resize(X, (16, A.shape[1])).T
        expected = Y @ A, X @ A.T, np.linalg.norm(A, axis=0), A @ columns, gram.T @ gram
        for pair in zip(actual, expected, strict=True):
            assert_close(*pair)
        np.testing.assert_array_equal(actual[-1], actual[-1].T)


@needs_kernel
def test_an_operator_takes_the_kernel_on_either_side_and_under_vmap():
    A, X = jcs.as_operator(draw(SHAPE)), draw((3, SHAPE[1]))
    gram = A.matrix.T.astype(float) @ np.asarray(A.matrix, float)
    for there_and_back in [
        lambda A, X: X @ A.T @ A,
        lambda A, X: (A.T @ (A @ X.T)).T,
        jax.vmap(lambda A, x: A.T @ (A @ x), (None, 0)),
    ]:
        lowered = jax.jit(there_and_back).lower(A, X)
        assert lowered.as_text().count("@jcs_dense_times") == 2
        assert_close(lowered.compile()(A, X), X @ np.asarray(gram))


def test_derivatives_and_stacks_are_those_of_plain_products():
    stack, X = draw((2, *SHAPE)), draw((3, SHAPE[1]))

    def ours(M, X):
        A = jcs.as_operator(M)
        return jnp.sin(jnp.sin(X @ A.T / 16) @ A / A.column_norms()[None]).sum()

    def plain(M, X):
        return jnp.sin(jnp.sin(X @ M.T / 16) @ M / jnp.linalg.norm(M, axis=0)[None]).sum()

    def gradients(loss):
        gradient = jax.grad(loss, (0, 1))
        return jax.jit(lambda: (*gradient(stack[0], X), *jax.vmap(gradient, (0, None))(stack, X)))()

    with jax.default_matmul_precision("highest"):
        for pair in zip(gradients(ours), gradients(plain), strict=True):
            assert_close(*pair)
    assert_lowers_for_accelerators(jax.grad(ours), stack[0], X)


def test_an_infinity_stays_in_its_own_row_and_column():
    M = draw(SHAPE)
    M[5, 0] = M[5, -3] = np.inf
    A = jcs.as_operator(M)
    rows, columns = A @ np.ones(SHAPE[1], "f4"), np.ones(SHAPE[0], "f4") @ A
    assert np.flatnonzero(~np.isfinite(rows)).tolist() == [5] and rows[5] == np.inf
    assert np.flatnonzero(~np.isfinite(columns)).tolist() == [0, SHAPE[1] - 3]


@needs_kernel
def test_the_error_does_not_grow_with_the_length_of_a_sum():
    M = np.random.default_rng(0).random((1_000_000, 16), np.float32) / 1000 + 0.1
    ones, exact = np.ones(len(M), np.float32), M.sum(0, dtype=float)
    assert_close(ones @ jcs.as_operator(M), exact, 1e-5)
    assert_close(jcs.as_operator(M.T) @ ones, exact, 1e-5)
    assert_close(jcs.as_operator(M.T) @ M[:, :9], M.T.astype(float) @ M[:, :9], 1e-5)
    assert_close(jcs.as_operator(M).column_norms(), np.linalg.norm(M.astype(float), axis=0), 1e-5)


@both_precisions
@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_column_norms_at_any_scale(x64, stored, dtype):
    M, scales = draw(SHAPE, dtype), np.ones(SHAPE[1], dtype)
    scales[:5] = 0, *np.finfo(dtype).max ** np.array([0.9, 0.5, -0.5, -0.8])
    expected = np.linalg.norm(M.astype(float), axis=0) * scales
    M[3, 5:7] = expected[5:7] = np.nan, np.inf
    found = jcs.as_operator(stored(M * scales)).column_norms()
    np.testing.assert_allclose(found, expected, rtol=20 * np.finfo(dtype).eps)


def test_columns_of_a_sparse_matrix_may_repeat_and_be_mapped():
    S = scipy.sparse.random_array((20, 50), density=0.3, dtype=np.float32, rng=0)
    indices = np.array([[7, 49, 7], [0, 50, 7]])
    found = jax.vmap(jcs.as_operator(S).columns, out_axes=1)(indices)
    np.testing.assert_array_equal(found, np.pad(S.toarray(), [(0, 0), (0, 1)])[:, indices])


@pytest.mark.parametrize("kind", ["sparse", "functions", "product", "rows"])
def test_many_columns_of_a_wide_operator_take_bounded_memory(kind):
    n, count = 2**20, 512
    S = jcs.as_operator(scipy.sparse.eye_array(8, n, dtype=np.float32))
    F = jcs.from_functions(jnp.flip, jnp.flip, shape=(n, n))
    first = jcs.from_functions(lambda x: x[:8], shape=(8, n))
    A = {"sparse": S, "functions": first, "product": S @ F, "rows": F[:8]}[kind]
    with forced(Target("cpu")):
        lowered = jax.jit(lambda A, j: A.columns(j)).lower(A, np.arange(count, dtype=np.int32))
    assert f"{count}x{n}x" not in lowered.as_text()
    assert lowered.compile().memory_analysis().temp_size_in_bytes < count * n / 4


def test_a_product_is_exported_for_any_number_of_vectors():
    M = draw(SHAPE, np.float32)
    A, X = jcs.as_operator(M), draw((SHAPE[1], 3), np.float32)
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"{SHAPE[1]}, b"), np.float32)
    exported = jax.export.export(jax.jit(lambda X: A.T @ (A @ X)))(like)
    expected = M.T @ (M @ X.astype(float))
    np.testing.assert_allclose(exported.call(X), expected, atol=1e-5 * np.abs(expected).max())
