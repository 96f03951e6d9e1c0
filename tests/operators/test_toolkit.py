"""Whole transforms, chosen rows, and operators from functions and from other libraries."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg
from jax.experimental import sparse

import jcs
from tests.support import assert_close

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
ENTRIES = RNG.standard_normal((12, 20)).astype(np.float32)
COMPLEX = (ENTRIES + 1j * ENTRIES[::-1]).astype(np.complex64)
IMAGE = RNG.standard_normal((4, 8, 3)).astype(np.float32)


def test_transforms_along_chosen_axes_equal_their_peers():
    x, shape = IMAGE.ravel(), IMAGE.shape
    assert_close(jcs.fourier(shape) @ x, np.fft.fftn(IMAGE, norm="ortho").ravel())
    assert_close(jcs.fourier(shape, axes=1) @ x, np.fft.fft(IMAGE, axis=1, norm="ortho").ravel())
    cosines = scipy.fft.dctn(IMAGE, axes=(0, 2), norm="ortho")
    assert_close(jcs.dct(shape, axes=(-1, 0)).T @ x, cosines.ravel())
    levels = pywt.wavedecn(IMAGE, "haar", "periodization", 2, axes=(0, 1))
    expected = pywt.coeffs_to_array(levels, axes=(0, 1))[0]
    assert_close(jcs.wavelet(shape, axes=(0, 1)).T @ x, expected.ravel())
    slopes = [np.diff(IMAGE, axis=i, append=IMAGE.take([-1], i)) for i in (0, 1)]
    assert_close(jcs.differences(shape, axes=(0, 1)) @ x, np.ravel(slopes))


def test_sequency_counts_the_changes_of_sign_along_each_axis():
    assert_close(jcs.hadamard((4, 8)).to_dense(), scipy.linalg.hadamard(32) / 32**0.5)
    patterns = np.asarray(jcs.hadamard((4, 8), order="sequency").to_dense()).reshape(4, 8, 4, 8)
    assert ((np.diff(patterns[..., 0], axis=2) != 0).sum(2) == np.arange(4)[:, None]).all()
    assert ((np.diff(patterns[:, :, 0], axis=2) != 0).sum(2) == np.arange(8)).all()


def test_variable_density_is_nested_favours_low_frequencies_and_never_changes():
    rows = np.asarray(jcs.variable_density(KEY, (32, 32), 256))
    assert len(set(rows)) == 256 and rows[:6].tolist() == [0, 1, 728, 158, 834, 962]
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2)).ravel()
    assert np.isin(np.flatnonzero(radii < 0.1), rows).mean() > 0.75
    assert np.isin(np.flatnonzero(radii > 0.4), rows).mean() < 0.2
    same = [
        jcs.hadamard((4, 8), order=order)[jcs.variable_density(KEY, (4, 8), 9, order=order)]
        for order in ("sequency", "natural")
    ]
    assert_close(same[0].to_dense(), same[1].to_dense())


@pytest.mark.parametrize("make", [jcs.as_operator, lambda M: 1 * jcs.as_operator(M)])
def test_indexing_and_sums_are_those_of_numpy(make):
    A, mask = make(ENTRIES), ENTRIES[:, 0] > 0
    for index in ([3, -1, 3], mask, np.nonzero(mask), slice(1, None, 4), (slice(None), [5, 2])):
        assert_close(A[index].to_dense(), ENTRIES[index])
    assert_close(sum([A, A, -A]).to_dense(), ENTRIES)
    found = jax.jit(lambda rows: A[rows] @ ENTRIES[0])(np.int32([2, 12]))
    assert np.isnan(found).tolist() == [False, True]


def test_true_rows_pass_through_the_algebra():
    A = jcs.sparse_sign(KEY, 9, 2, degree=1, max_m=12)
    assert (2 * A @ jcs.diagonal([1, 2])).true_rows == 9 and A.T.true_rows == 2
    assert (jcs.diagonal(np.ones(12)) @ A).true_rows == 9
    assert jcs.vstack([A, np.eye(2)]).true_rows == 11 and A[[0, 10, 11]].true_rows == 1


FOREIGN = {
    "scipy": (lambda M: scipy.sparse.linalg.aslinearoperator(M), COMPLEX),
    "pylops": (lambda M: pylops.MatrixMult(M.astype(float)), ENTRIES),
    "lineax": (lambda M: lineax.MatrixLinearOperator(jnp.asarray(M)), COMPLEX),
    "bcoo": (lambda M: sparse.BCOO.fromdense(M, nse=M.size + 5), ENTRIES),
    "functions": (
        lambda M: jcs.from_functions(lambda x: M @ x.astype(M.dtype), shape=M.shape),
        COMPLEX,
    ),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_foreign_operator_is_its_matrix_and_only_hosts_call_back(name):
    make, matrix = FOREIGN[name]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        A = jcs.as_operator(make(matrix))
    assert_close(A.to_dense(), matrix)
    text = jax.jit(lambda y: A.H @ y).lower(matrix[:, 0]).as_text()
    assert ("callback" in text) == (name in ("scipy", "pylops"))


@pytest.mark.slow
@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.one_in(2)
def test_a_foreign_operator_conforms_and_is_decoded_and_differentiated(name):
    make, matrix = FOREIGN[name]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        foreign = make(matrix)
        jcs.testing.check_operator(foreign)
    slope = jax.vmap(jax.grad(lambda y, A: jcs.omp(A, y, 2).residual_norm), (0, None))
    Y = matrix[:, :3].T + matrix[:, 3:6].T / 2 + matrix[:, 6:9].T / 9
    assert_close(jax.jit(lambda Y: slope(Y, jcs.as_operator(foreign)))(Y), slope(Y, matrix))


def test_a_matvec_gets_vectors_and_a_scatter_has_an_adjoint():
    spectrum = scipy.sparse.linalg.LinearOperator((4, 4), np.fft.fft, lambda y: 4 * np.fft.ifft(y))
    assert_close(jcs.as_operator(spectrum).to_dense(), scipy.linalg.dft(4))
    masked = jcs.from_functions(lambda x: x.at[jnp.array([0, 2])].set(0), shape=(3, 3))
    assert (masked.T @ np.ones(3)).tolist() == [0, 1, 0]


def test_a_host_operator_keeps_float64_that_is_enabled_for_one_thread(x64):
    M = RNG.standard_normal((12, 20)) * (1 + 2j)
    A = jcs.as_operator(scipy.sparse.linalg.aslinearoperator(M))
    assert_close(A.to_dense(), M, 1e-14)


def test_a_subclass_may_have_its_own_true_rows():
    class Padded(jcs.Operator):
        true_rows: int
        shape, dtype = (2, 2), np.float32
        matmat = rmatmat = lambda self, X: X

    assert Padded(1).true_rows == 1


@pytest.mark.slow
def test_sparse_arrays_of_jax_are_data_too():
    A = jcs.as_operator(sparse.BCOO.fromdense(np.eye(40, 100, dtype=np.float32)))
    assert_close(A @ np.arange(100), np.arange(40.0))
    S = sparse.BCSR.fromdense(ENTRIES)
    assert_close(jcs.as_operator(ENTRIES.T) @ S, ENTRIES.T @ ENTRIES)
    with pytest.raises(TypeError, match="sparse"):
        jcs.omp(ENTRIES.T, S, 1)


def test_scipy_solves_with_an_operator_and_gives_it_back():
    A = jcs.as_operator(COMPLEX)
    found = scipy.sparse.linalg.lsqr(A.to_scipy(), COMPLEX[:, 0], atol=1e-7, btol=1e-7)[0]
    assert_close(found, np.linalg.pinv(COMPLEX) @ COMPLEX[:, 0], 1e-4)
    assert jcs.as_operator(A.to_scipy()) is A


@pytest.mark.slow
def test_what_a_function_closes_over_is_swept_and_differentiated():
    def misfit(gains, wrap):
        return jcs.omp(wrap(gains), ENTRIES[:, 0] + ENTRIES[:, 1], 1).residual_norm

    def closed(gains):
        return jcs.from_functions(lambda x: gains * (ENTRIES @ x), shape=(12, 20))

    gains = 1 + ENTRIES.T[:2] / 9
    slopes = (
        jax.vmap(jax.grad(misfit), (0, None))(gains, wrap)
        for wrap in (closed, lambda g: g[:, None] * ENTRIES)
    )
    assert_close(*slopes)


def test_a_wrong_adjoint_is_reported():
    def given(adjoint, M=ENTRIES):
        return jcs.from_functions(lambda x: M @ x, adjoint, shape=M.shape, dtype=M.dtype)

    assert jcs.check_adjoint(KEY, given(lambda y: ENTRIES.T @ y)) < 1e-6
    with pytest.raises(ValueError, match=r"adjoint of A is wrong.*0\.01 times"):
        jcs.check_adjoint(KEY, given(lambda y: 0.01 * ENTRIES.T @ y))
    with pytest.raises(ValueError, match="conjugates"):
        jcs.check_adjoint(KEY, given(lambda y: COMPLEX.T @ y, COMPLEX))
    with pytest.raises(AssertionError, match="the adjoint is right"):
        jcs.testing.check_operator(given(lambda y: -ENTRIES.T @ y))


A = jcs.as_operator(ENTRIES)
ONE_WAY = scipy.sparse.linalg.LinearOperator((2, 2), np.negative, dtype=float)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: A[[0, 12]], "rows run from 0 to 12"),
        (lambda: A[:, [-21]], "columns run"),
        (lambda: A[3], "rows has shape"),
        (lambda: A[[0.5]], "rows must be integers"),
        (lambda: A[np.ones(11, bool)], "mask of rows"),
        (lambda: A[[0], [1]], "Index an operator"),
        (lambda: list(A), "not iterable"),
        (lambda: A + A.T, "do not add"),
        (lambda: A + ENTRIES, "as_operator"),
        (lambda: jcs.vstack([A, A.T]), "as many columns"),
        (lambda: jcs.vstack(A), "must be a list"),
        (lambda: jcs.diagonal(ENTRIES), "d has shape"),
        (lambda: jcs.hadamard((4, 6)), r"Pad to \(4, 8\)"),
        (lambda: jcs.hadamard(4, order="walsh"), "order is"),
        (lambda: jcs.fourier(4, dtype=np.float32), "must be complex"),
        (lambda: jcs.wavelet((4, 4), axes=(1, -1)), "distinct axes"),
        (lambda: jcs.differences((4, 4), axes=2), "distinct axes"),
        (lambda: jcs.variable_density(KEY, (4, 4), 17), "only 16 rows"),
        (lambda: jcs.from_functions(jnp.diff, shape=(4, 4)), "length 4"),
        (lambda: jcs.from_functions(jnp.sin, shape=(4, 4)), "not linear"),
        (
            lambda: jcs.from_functions(lambda x: x + 1, shape=(4, 4)),
            "not linear",
        ),
        (lambda: jcs.from_functions(np.fft.fft, shape=(4, 4)), "calls NumPy"),
        (lambda: jcs.from_functions(jnp.fft.fft, shape=(4, 4), dtype=float), "complex"),
        (lambda: jcs.from_functions(jnp.fft.rfft, shape=(3, 4)), "takes none"),
        (lambda: A @ pylops.Identity(20), "as_operator"),
        (lambda: jcs.as_operator(ONE_WAY), "no adjoint"),
        (lambda: jcs.as_operator(pylops.Real(4)), "real numbers only"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call()
