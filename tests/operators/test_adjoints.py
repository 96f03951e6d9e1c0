"""An adjoint that a user wrote is tried before anything relies on it."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jcs
from jcs import Status
from jcs._src.operators.adjoint import probe_adjoints
from tests.support import assert_close

RNG = np.random.default_rng(0)
M = RNG.standard_normal((6, 9)).astype(np.float32)
COMPLEX = (M + 1j * M[::-1]).astype(np.complex64)
Y = M[:, 2] + M[:, 5] / 2


class Pair(jcs.Operator):
    forward: jax.Array
    back: jax.Array
    shape = M.shape

    @property
    def dtype(self):
        return self.forward.dtype

    def matmat(self, X):
        return self.forward.astype(X.dtype) @ X

    def rmatmat(self, Y):
        return self.back.astype(Y.dtype) @ Y


EDGELESS = M.T * np.float32(np.arange(9) > 0)[:, None]
WRONG = Pair(jnp.asarray(M), jnp.asarray(EDGELESS))


def test_scipys_identity_with_half_an_adjoint():
    A = LinearOperator((2, 2), lambda x: x, lambda y: y * [1, 0], dtype=float)
    with pytest.raises(ValueError, match="adjoint of the 2×2 operator is wrong"):
        jcs.lasso(A, [3, 3], 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jcs.omp(WRONG, Y, 2),
        lambda: jcs.omp(jcs.vstack([1e6 * M, WRONG])[3:9] @ jcs.dct(9), Y, 2),
        lambda: jcs.basis_pursuit(jcs.as_operator(M) + 1e-6 * WRONG, Y),
        lambda: jcs.lasso_path(WRONG.T, M[0]),
        lambda: jcs.total_variation(WRONG, Y * 1j, 1.0, shape=9, real=True),
        lambda: jcs.projection_decode(WRONG, Y, 2),
        lambda: jcs.randomized_svd(jax.random.key(0), WRONG, 2),
        lambda: jcs.theory.coherence(WRONG),
        lambda: jcs.theory.rip_bounds(jax.random.key(0), WRONG, 2),
        lambda: WRONG.to_dense(),
        lambda: WRONG.column_norms(),
        lambda: jcs.omp(Pair(jnp.asarray(M), jnp.asarray(1.002 * M.T)), Y, 2),
        lambda: jcs.omp(Pair(jnp.asarray(M), jnp.asarray(np.nan * M.T)), Y, 2),
        lambda: jcs.omp(Pair(jnp.asarray(COMPLEX), jnp.asarray(COMPLEX.T)), Y, 2),
    ],
)
def test_a_subclass_is_tried_wherever_it_stands(call):
    with pytest.raises(ValueError, match="adjoint of the 6×9 Pair is wrong"):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: jcs.from_functions(lambda x: M @ x, lambda y: EDGELESS @ y, shape=M.shape),
        lambda: pylops.FunctionOperator(M.dot, EDGELESS.dot, *M.shape),
        lambda: lineax.MatrixLinearOperator(jnp.asarray(M[:, :6]), lineax.symmetric_tag),
    ],
    ids=["functions", "pylops", "lineax"],
)
def test_so_are_functions_and_the_operators_of_other_libraries(make):
    with pytest.raises(ValueError, match=r"adjoint of the 6×\d operator is wrong"):
        jcs.omp(make(), Y, 2)


def test_when_traced_it_is_a_status_or_nan_for_that_case_alone():
    def solve(forward, back):
        A = Pair(forward, back)
        return jcs.omp(A, Y, 2), A.to_dense()

    found, dense = jax.jit(jax.vmap(solve))(
        np.stack([M, M, np.nan * M]), np.stack([M.T, EDGELESS, M.T])
    )
    assert found.status.tolist() == [Status.OK, Status.INVALID_ARGUMENT, Status.NONFINITE]
    assert_close(found.x[0], [0, 0, 1, 0, 0, 0.5, 0, 0, 0])
    assert_close(dense[0], M)
    assert np.isnan(found.x[1]).all() and np.isnan(dense[1]).all()


@pytest.mark.parametrize(
    "matrix",
    [0 * M, 1e-25 * M, 1e25 * M, M + 1e4, M * np.logspace(-8, 8, 9, dtype=np.float32), COMPLEX],
)
def test_a_right_adjoint_passes_at_any_scale(matrix):
    A = Pair(jnp.asarray(matrix), jnp.asarray(matrix.conj().T))
    assert probe_adjoints(A) == []


def cancelling(B):
    return lambda x: (B + 3e3) @ x - 3e3 * x.sum()


RIGHT = {
    "real-linear": lambda: LinearOperator(
        M.shape, lambda x: COMPLEX @ x.real, lambda y: (COMPLEX.conj().T @ y).real, dtype=complex
    ),
    "float32 inside": lambda: LinearOperator(
        M.shape, lambda x: M @ np.float32(x), lambda y: M.T @ np.float32(y), dtype=float
    ),
    "cancelling": lambda: LinearOperator(M.shape, cancelling(M), cancelling(M.T), dtype=np.float32),
    "long": lambda: pylops.CausalIntegration(10**5, dtype="float32"),
    "scaled rows": lambda: aslinearoperator(M * np.logspace(-30, 30, 6)[:, None]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_rounding_is_not_taken_for_a_fault(x64, name):
    assert probe_adjoints(jcs.as_operator(RIGHT[name]())) == []
