"""The native steps on the Gram matrix, at every vector width, against scikit-learn."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import lars_path, orthogonal_mp

import jcs
from tests.support import assert_close, needs_kernel

pytestmark = needs_kernel

M, N, K, SIGNALS = 20, 139, 7, 300  # N is no multiple of any block, and two threads get work
RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((M, N)), RNG.standard_normal((SIGNALS, M))
A /= np.linalg.norm(A, axis=0)


def steps(Y, dtype, width, lasso):
    """The support, coefficients and penalty at which the kernel stops."""
    shapes = [(K, K), (K,), (K,), ()]
    types = [jax.ShapeDtypeStruct((len(Y), K), np.int32)]
    types += [jax.ShapeDtypeStruct((len(Y), *shape), dtype) for shape in shapes]
    operands = [A.T @ A, np.ones(N), Y @ A, np.full(len(Y), 1e-5), np.full(len(Y), 99)]
    results = jax.ffi.ffi_call("jcs_pursuit", types)(
        *(x.astype(dtype) for x in operands),
        np.full(len(Y), K, np.int32),
        **{"width": K, "lasso": lasso, "limit": 100.0, "vector_bytes": width},
    )
    indices, factor, coordinates, signed_weights, penalty = map(np.asarray, results)
    direction = np.einsum("bij,bj->bi", factor, signed_weights)
    values = np.einsum("bi,bij->bj", coordinates - penalty[:, None] * direction, factor)
    x = np.zeros((len(Y), N + 1), dtype)
    np.put_along_axis(x, indices, values, axis=1)
    return (indices < N).sum(axis=1), x[:, :N]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernel_takes_the_steps_of_omp_and_of_lars(x64, dtype, width):
    sizes, x = steps(Y, dtype, width, lasso=False)
    assert (sizes == K).all()
    assert_close(x, orthogonal_mp(A, Y.T, n_nonzero_coefs=K).T)

    sizes, x = steps(Y, dtype, width, lasso=True)
    assert 0.5 < (sizes == K).mean() < 1  # it stops where a variable leaves
    for y, size, found in zip(Y[:60], sizes, x, strict=False):
        assert_close(found, lars_path(A, y, method="lasso", max_iter=K)[2][:, size - 1], 1e-4)

    odd = np.stack([Y[0] * 0, Y[0] * np.nan, A[:, -1]])
    assert [steps(odd, dtype, width, lasso)[0].tolist() for lasso in (False, True)] == [
        [0, 0, 1]
    ] * 2


@pytest.mark.parametrize("decoder", [jcs.omp, jcs.lasso_lars])
def test_a_large_batch_uses_the_kernel(decoder):
    assert "@jcs_pursuit" in jax.jit(lambda Y: decoder(A, Y, 5)).lower(Y).as_text()
