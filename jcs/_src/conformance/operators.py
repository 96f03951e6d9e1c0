"""What every operator promises."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from jcs._src.checks import common_dtype, real_dtype
from jcs._src.conformance.support import assert_close, require, run_all
from jcs._src.kernels.runtime.target import DENSE_ENTRIES
from jcs._src.operators.adjoint import check_adjoint
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.stored import to_operator
from jcs._src.sparse import SparseMatrix


def check_operator(A: OperatorLike) -> None:
    """Holds an operator to what the built-in ones promise. It is written out, so keep it small.

    It checks the adjoint; that products with vectors, matrices and sparse matrices on both sides,
    `columns`, `column_norms` and `to_dense` all describe one matrix, under `jit` and `vmap`; that
    complex signals pass through it; and the derivative of a product.

    Raises:
        AssertionError: It names every check that failed.

    Examples:
        >>> jcs.testing.check_operator(jcs.from_functions(jnp.cumsum, shape=(5, 5)))
    """
    A = to_operator(A, "A")
    if A.shape[0] * A.shape[1] > DENSE_ENTRIES:
        raise ValueError(f"A has shape {A.shape}. Check a smaller one, or use jcs.check_adjoint.")
    checks = the_adjoint_is_right, every_route_gives_the_same_matrix, complex_signals_are_kept
    run_all([*checks, the_derivative_of_a_product_is_the_transpose], A)


def draw(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    real, imaginary = np.random.default_rng(1).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def operands(A: Operator, dtype: Any) -> tuple[np.ndarray, np.ndarray, SparseMatrix]:
    """Three signals, three measurements, and the signals again with most entries zero."""
    X, Y = draw((3, A.shape[1]), dtype), draw((3, A.shape[0]), dtype)
    return X, Y, SparseMatrix.from_scipy(scipy.sparse.csr_array(X * (np.real(X) > 1)))


def products(A: Any, X: Any, Y: Any, S: Any) -> dict[str, Any]:
    """Every route to a product. It takes a NumPy matrix too, which gives the expected results."""
    adjoint = A.H if isinstance(A, Operator) else A.conj().T
    return {
        "A @ X": A @ X.T,
        "X @ A.T": X @ A.T,
        "A.H @ Y": adjoint @ Y.T,
        "Y @ A": Y @ A,
        "S @ A.T": S @ A.T,
    }


def assert_products_match(found: dict[str, Any], matrix: Any, X: Any, Y: Any) -> None:
    for route, expected in products(np.asarray(matrix), X, Y, X * (X.real > 1)).items():
        require(found[route].dtype == X.dtype, f"{route} is {found[route].dtype} for {X.dtype}")
        assert_close(found[route], expected)


def the_adjoint_is_right(A: Operator) -> None:
    check_adjoint(jax.random.key(0), A)


def every_route_gives_the_same_matrix(A: Operator) -> None:
    (m, n), dtype = A.shape, common_dtype(A.dtype)
    (X, Y, S), indices = operands(A, dtype), np.array([[n - 1, 0], [n, -n]], np.int32)

    @eqx.filter_jit
    def everything(A: Operator, X: Any, Y: Any, S: Any, indices: Any) -> Any:
        mapped = jax.vmap(lambda x: A @ x)(X)
        return A.to_dense(), products(A, X, Y, S), mapped, A.columns(indices), A.column_norms()

    matrix, found, mapped, columns, norms = jax.device_get(everything(A, X, Y, S, indices))
    require(matrix.shape == (m, n) and matrix.any(), "the matrix is zero, or is of another shape")
    require(matrix.dtype == dtype and norms.dtype == real_dtype(dtype), "it changes the dtype")
    assert_products_match(found, matrix, X, Y)
    assert_close(mapped, X @ matrix.T)
    assert_close(A @ X[0], matrix @ X[0])
    assert_close(columns, np.column_stack([matrix, np.zeros(m)])[:, [[n - 1, 0], [n, 0]]])
    assert_close(norms, np.linalg.norm(matrix, axis=0))


def complex_signals_are_kept(A: Operator) -> None:
    X, Y, S = operands(A, common_dtype(A.dtype, np.complex64))
    matrix, found = eqx.filter_jit(lambda A, *data: (A.to_dense(), products(A, *data)))(A, X, Y, S)
    assert_products_match(found, matrix, X, Y)


def the_derivative_of_a_product_is_the_transpose(A: Operator) -> None:
    (x, *_), (y, *_), _ = operands(A, common_dtype(A.dtype))
    assert_close(jax.vjp(lambda x: A @ x, x)[1](y)[0], y @ np.asarray(A.to_dense()))
