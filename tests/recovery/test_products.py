"""The decoders of whole supports by conjugate gradients, up to thousands of non-zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jcs
from jcs._src.operators.probes import rough_column_norms
from tests.support import assert_close

KEY = jax.random.key(0)
DECODERS = [jcs.htp, jcs.subspace_pursuit, jcs.cosamp]


def spikes(n, k, *batch):
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], (*batch, n)) * rng.uniform(1, 2, (*batch, n))
    return (values * (rng.random((*batch, n)).argsort() < k)).astype(np.float32)


def in_mixed_units(m, n):
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-12, 12, n)
    return (rng.standard_normal((m, n)) * units).astype(np.float32), units


def test_a_noisy_batch_on_columns_in_mixed_units_gets_least_squares_on_the_true_supports():
    (A, units), X = in_mixed_units(300, 700), spikes(700, 50, 5)
    Y = (X / units @ A.T + np.random.default_rng(2).standard_normal((5, 300))).astype(np.float32)
    found = jcs.check(jcs.subspace_pursuit(A, Y, 50, method="products"))
    for x, y, actual, misfit in zip(X, Y, found.x, found.residual_norm, strict=True):
        expected, squares = np.linalg.lstsq((A / units)[:, x != 0], y)[:2]
        assert_close((actual * units)[x != 0], expected)
        assert_close(misfit, np.sqrt(squares[0]))


@pytest.mark.slow
@pytest.mark.parametrize("decoder", DECODERS)
def test_thousands_of_non_zeros_are_recovered_in_the_memory_of_a_few_vectors(decoder):
    A, x = jcs.srht(KEY, 2**14, 2**16), spikes(2**16, 1500)
    program = jax.jit(lambda A, y: decoder(A, y, 1500)).lower(A, A @ x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 16 * 4 * sum(A.shape)
    assert_close(jcs.check(program(A, A @ x)).x, x)


@pytest.mark.slow
def test_a_batch_on_sparse_columns_is_recovered_with_room_to_spare():
    A, X = jcs.sparse_sign(KEY, 2000, 6000), spikes(6000, 100, 3)
    found = jcs.check(jcs.cosamp(A, X @ A.T, np.array([100, 110, 120]), method="products"))
    assert_close(found.x, X)
    assert ((found.indices < 6000).sum(1) == 100).all()


@pytest.mark.slow
def test_a_complex_product_of_operators_is_recovered_without_the_norms_of_its_columns():
    A = jcs.fourier_rows(KEY, 2**13, 2**15, dtype=jnp.complex64) @ jcs.wavelet(2**15)
    x = spikes(2**15, 600) * np.exp(1j * np.arange(2**15)).astype(np.complex64)
    assert_close(jcs.check(jcs.htp(A, A @ x, 600, normalize=True)).x, x)


@pytest.mark.slow
def test_a_column_that_only_rounding_measures_is_never_taken():
    A = jcs.dct(3000)[jnp.arange(1, 3000, 2)] @ jcs.dct(3000).T
    x = spikes(3000, 100) * (np.arange(3000) % 2)
    y = A @ x + np.random.default_rng(1).normal(0, 1e-3, 1500).astype(np.float32)
    found = jcs.check(jcs.htp(A, y, 100, normalize=True, method="products"))
    assert not found.x[::2].any()
    assert_close(found.x, x, 1e-2)


def test_rough_norms_draw_like_columns_together_and_leave_odd_ones_apart():
    A = np.random.default_rng(0).standard_normal((400, 3000)).astype(np.float32)
    A[:, :3] *= np.float32([0, 1e3, 1e-3])
    rough, exact = np.asarray(rough_column_norms(jcs.as_operator(A))), np.linalg.norm(A, axis=0)
    assert rough[0] == 0
    assert np.abs(np.log(rough[1:] / exact[1:])).max() < np.log(2)
    assert np.log(rough[3:] / exact[3:]).std() < 0.07


@pytest.mark.slow
def test_a_repeated_column_goes_on_to_a_basis_or_is_flagged_where_none_is_affordable():
    def repeating(n):
        return scipy.sparse.eye_array(n, format="csc", dtype="f4")[:, [0, *range(n - 1)]]

    y = np.linspace(2, 1, 50_000, dtype="f4")
    small = jcs.correlation_decode(repeating(30), y[:30], 4, method="products")
    assert small.x[:5].tolist() == [y[0], 0, y[1], y[2], 0]
    large = jcs.correlation_decode(repeating(50_000), y, 5000)
    assert small.status == large.status == jcs.Status.RANK_DEFICIENT
    assert_close(large.residual_norm, np.linalg.norm(y[4999:]))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_gradient_at_two_thousand_non_zeros_is_that_of_least_squares(dtype):
    A, x = jcs.fourier_rows(KEY, 2**14, 2**16, dtype=dtype), spikes(2**16, 2000)
    weights, rng = spikes(2**16, 2**16)[::-1], np.random.default_rng(3)
    y, change = (A @ x, rng.standard_normal((2**14, 2)) @ [1, 1j])
    change = (change if dtype == np.complex64 else change.real).astype(dtype)

    def total(y, gain):
        return (jcs.htp(gain * A, y, 2000).x.real * weights).sum()

    by_y, by_gain = jax.jit(jax.grad(total, (0, 1)))(y, 1.0)
    masked = A.to_scipy() @ scipy.sparse.linalg.aslinearoperator(
        scipy.sparse.diags_array((x != 0).astype(dtype))
    )
    moved = scipy.sparse.linalg.lsqr(masked, change, atol=1e-7, btol=1e-7)[0]
    assert_close((by_y * change).sum().real, moved.real @ weights, 1e-3)
    assert_close(by_gain, -x @ weights, 1e-3)
