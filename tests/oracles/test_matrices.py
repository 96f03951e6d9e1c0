"""Each matrix equals its definition, written out entry by entry or as a distribution."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jcs
from jcs._src.transforms.galois import binary_field
from tests.support import assert_close

KEY = jax.random.key(0)
LEVEL = 1e-3  # of the statistical tests, whose draws are seeded


def dense(A):
    return np.asarray(A.to_dense())


def test_gaussian_entries_are_normal_with_variance_one_over_m():
    entries = dense(jcs.gaussian(KEY, 25, 400)).ravel()
    assert scipy.stats.kstest(entries, scipy.stats.norm(scale=0.2).cdf).pvalue > LEVEL


def test_rademacher_entries_are_fair_signs_over_root_m():
    signs = 5 * dense(jcs.rademacher(KEY, 25, 400))
    assert_close(abs(signs), np.ones((25, 400)))
    assert scipy.stats.binomtest((signs > 0).sum(), signs.size).pvalue > LEVEL


@pytest.mark.parametrize("rate", [0.3, 10_000])
def test_poisson_entries_are_counts_over_root_m_rate(rate):
    counts = dense(jcs.poisson(KEY, 25, 400, rate=rate)) * np.sqrt(25 * rate)
    assert_close(counts, counts.round(), rtol=1e-6)
    law = scipy.stats.poisson(rate)
    edges = np.unique([-1, *law.ppf(np.linspace(0.05, 0.99, 8)), np.inf]) + 0.5
    expected = np.diff(law.cdf(edges)) * counts.size
    assert scipy.stats.chisquare(np.histogram(counts, edges)[0], expected).pvalue > LEVEL
    centered = dense(jcs.poisson(KEY, 25, 400, rate=rate, centered=True))
    assert_close(centered * np.sqrt(25 * rate), counts.round() - rate, rtol=1e-5)


@pytest.mark.parametrize("make", [jcs.hadamard_rows, jcs.srht])
def test_hadamard_operators_take_distinct_rows_and_pad_the_length(make):
    A = make(KEY, 6, 5)
    signs = 1 if make is jcs.hadamard_rows else np.asarray(A.signs)
    assert len(set(A.rows.tolist())) == 6
    assert_close(dense(A), scipy.linalg.hadamard(8)[np.asarray(A.rows), :5] * signs / 6**0.5)


def test_fourier_rows_are_distinct_rows_of_the_fourier_or_hartley_matrix():
    A = jcs.fourier_rows(KEY, 8, 20)
    expected = scipy.linalg.dft(20)[np.asarray(A.rows)] / 8**0.5
    assert len(set(A.rows.tolist())) == 8
    assert_close(dense(A), expected)
    assert_close(dense(jcs.fourier_rows(KEY, 8, 20, dtype=float)), expected.real - expected.imag)


def test_fourier_columns_are_right_where_32_bit_products_overflow():
    n = 300_007
    A, columns = jcs.fourier_rows(KEY, 8, n), np.array([1, 123_456, n - 1])
    turns = np.outer(np.asarray(A.rows, np.int64), columns) % n / n
    assert_close(A.columns(columns), np.exp(-2j * np.pi * turns) / 8**0.5)


@pytest.mark.parametrize(("make", "size"), [(jcs.sparse_sign, 3**-0.5), (jcs.expander, 1 / 3)])
def test_sparse_columns_choose_every_set_of_rows_equally_often(make, size):
    A = dense(make(KEY, 6, 4000, degree=3))
    assert ((A != 0).sum(0) == 3).all()
    assert_close(abs(A[A != 0]), np.full(12_000, size))
    _, counts = np.unique(A != 0, axis=1, return_counts=True)
    assert len(counts) == 20 and scipy.stats.chisquare(counts).pvalue > LEVEL
    positive = 0.5 if make is jcs.sparse_sign else 1
    assert scipy.stats.binomtest((A > 0).sum(), 12_000, positive).pvalue > LEVEL


def test_multigraph_entries_count_edges_and_keep_them_in_one_slot():
    A = jcs.expander(KEY, 6, 4000, degree=3, multigraph=True)
    edges = (3 * dense(A)).round().astype(int)
    assert (edges.sum(0) == 3).all()
    expected = 4000 * scipy.stats.binom.pmf(np.arange(4), 3, 1 / 6)
    assert scipy.stats.chisquare(np.bincount(edges[5]), expected).pvalue > LEVEL
    assert (np.count_nonzero(A.values, axis=1) == np.count_nonzero(edges, axis=0)).all()


@pytest.mark.parametrize(("p", "n"), [(2, 1), (3, 27), (5, 130)])
def test_devore_has_a_column_for_each_polynomial(p, n):
    expected, x = np.zeros((p * p, n)), np.arange(p)
    for j, coefficients in zip(range(n), itertools.product(range(p), repeat=p), strict=False):
        expected[p * x + np.polyval(coefficients, x) % p, j] = 1 / p
    assert_close(dense(jcs.devore(p * p, n)), expected)


def test_binary_fields_have_the_tabulated_moduli():
    moduli = [binary_field(degree).modulus for degree in range(3, 17, 2)]
    assert moduli == [0xB, 0x25, 0x83, 0x211, 0x805, 0x201B, 0x8003]


def delsarte_goethals_column(o, modulus, index):
    """One column from the definition, with the field as matrices over GF(2)."""
    m = 2**o

    def bits(value):
        return value >> np.arange(o) & 1

    alpha = np.column_stack([np.eye(o, dtype=int)[:, 1:], bits(modulus)])
    powers = [np.eye(o, dtype=int)]
    while len(powers) < m - 1:
        powers.append(alpha @ powers[-1] % 2)
    P = np.zeros((o, o), int)
    for s, i, j in itertools.product(range((o + 1) // 2), range(o), range(o)):
        c = np.tensordot(bits(index >> o * (s + 1)), powers[:o], 1)
        exponents = [i + j * 2**s, i * 2**s + j] if s else [i + j]
        P[i, j] += sum(np.trace(c @ powers[e % (m - 1)]) for e in exponents)
    P, b, t = P % 2, bits(index), bits(np.arange(m)[:, None])
    return 1j ** (np.trace(P) + 2 * b.sum() + (t @ P * t).sum(1) + 2 * t @ b) / m**0.5


@pytest.mark.parametrize(("o", "modulus", "n"), [(3, 0xB, 512), (5, 0x25, 2**20), (7, 0x83, 300)])
def test_delsarte_goethals_equals_its_definition(o, modulus, n):
    indices = np.append(np.random.default_rng(0).integers(n, size=15), n - 1)
    expected = np.column_stack([delsarte_goethals_column(o, modulus, j) for j in indices])
    assert_close(jcs.delsarte_goethals(2**o, n).columns(indices), expected)


def test_delsarte_goethals_has_the_check_columns_and_a_real_form():
    A = dense(jcs.delsarte_goethals(8, 20))
    exponents = np.array([[1, 2, 1, 2, 1, 2, 3, 0], [2, 0, 1, 3, 3, 3, 2, 2]])
    assert_close(A[:, [8, 19]].T, 1j**exponents / 8**0.5)
    assert_close(dense(jcs.delsarte_goethals(16, 20, dtype=float)), np.vstack([A.real, A.imag]))
