"""Calderbank and Jafarpour (2012), and the non-negative matrices of Shi and Tang (2015)."""

import functools
import itertools
import operator

import chex
import jax
import numpy as np
import pytest
from hypothesis import given

import jcs
from jcs import theory
from jcs._src.transforms.galois import binary_field
from tests.theorems import population
from tests.theorems.support import (
    KEY,
    assert_at_most,
    assert_equal,
    assert_violates,
    dense,
    draws,
    few_examples,
    has_mean,
    keep_largest,
    seeds,
    sparse_rows,
    squares,
    with_and_without_jit,
)

every_small_frame = pytest.mark.parametrize(("o", "r"), [(3, 0), (3, 1), (5, 0), (5, 1)])


@functools.cache
def frame(o, r):
    """The operator, its matrix, and that without the phase, which is the first row's."""
    A = jcs.delsarte_goethals(2**o, 2 ** ((r + 2) * o))
    matrix = dense(A)
    return A, matrix, matrix / (matrix[0] * 2 ** (o / 2))


def is_group(matrix):
    """Whether the columns, as powers of i, are exactly what a few of them generate."""
    exponents = (np.angle(matrix.T) / (np.pi / 2)).round().astype(np.int8) % 4
    assert_equal(matrix.T * len(matrix) ** 0.5, 1j**exponents)

    def distinct(vectors):
        codes = vectors.astype(np.uint64) @ 4 ** np.arange(len(matrix), dtype=np.uint64)
        return vectors[np.unique(codes, return_index=True)[1]]

    generated = np.zeros_like(exponents[:1])
    for bit in range((len(exponents) - 1).bit_length()):
        generated = distinct(
            np.vstack([(generated + t * exponents[1 << bit]) % 4 for t in range(4)])
        )
        if len(generated) > len(exponents):
            return False
    return len(generated) == len(exponents) and np.array_equal(generated, distinct(exponents))


@every_small_frame
def test_delsarte_goethals_columns_form_a_group(o, r):
    _, matrix, plain = frame(o, r)
    assert is_group(matrix) and is_group(plain)
    assert not is_group(matrix[:, :-1])


@every_small_frame
def test_delsarte_goethals_columns_are_incoherent(o, r):
    A, matrix, plain = frame(o, r)
    m, n = A.shape
    for columns in (matrix, plain):  # in a group, every column sees what the first one sees
        assert_equal(abs(columns[:, 0].conj() @ columns[:, 1:]).max(), 2**r / m**0.5)
    if n <= 1024:
        assert_equal(theory.coherence(A), 2**r / m**0.5)
    assert_equal(theory.average_coherence(A), 1 / (n - 1))
    assert_equal(theory.average_coherence(plain), (n / m - 1) / (n - 1))
    assert_violates(theory.average_coherence(plain), 1 / (n - 1))
    assert_violates(abs(matrix[:, :64].T @ matrix[:, :64] - np.eye(64)).max(), 2**r / m**0.5)


def test_every_field_meets_the_condition_for_the_least_average_coherence():
    for F in map(binary_field, range(3, 31, 2)):
        pairs = itertools.combinations_with_replacement([1 << i for i in range(F.degree)], 2)
        assert functools.reduce(operator.xor, itertools.starmap(F.multiply, pairs)) != 0


@every_small_frame
def test_delsarte_goethals_frames_are_tight(o, r):
    A, _, plain = frame(o, r)
    m, n = A.shape
    assert_equal(A @ (A.H @ np.eye(m)), n / m * np.eye(m))
    assert_equal(plain @ plain.conj().T, n / m * np.eye(m))
    ragged = frame(5, 0)[1][:, :150]
    assert_violates(abs(ragged @ ragged.conj().T - 150 / 32 * np.eye(32)), 0)


def test_real_delsarte_goethals_features_keep_sparse_or_signed_data_but_not_all():
    m, n, rng = 128, 128**2, np.random.default_rng(0)
    A, mu = jcs.delsarte_goethals(2 * m, n, dtype=float), m**-0.5
    assert_at_most(theory.distortion(A, sparse_rows(rng, 20, n, 3)).inner_products, 3 * mu)

    signs = (-1.0) ** np.bitwise_count(np.arange(m))
    phases = np.asarray(A.columns(m * np.arange(m)))[0] / mu
    block = 1 + abs(phases[1:]).argmax()
    lost = np.kron(np.eye(m)[0] - phases[block] * np.eye(m)[block], signs) / (2 * m) ** 0.5
    assert_equal([squares(lost), squares(A @ lost)], [1, 0])

    keys = jax.random.split(KEY, 100)
    images = jax.jit(jax.vmap(lambda key: A @ jcs.random_signs(key, n) @ lost))(keys)
    assert_at_most(np.mean((squares(images) - 1) ** 2), 2 * mu**2)
    assert_violates((squares(A @ lost) - 1) ** 2, 2 * mu**2)

    columns = np.asarray(A.columns(rng.choice(n, 256, replace=False)))
    C, bound = population.excess_bound(theory.distortion(columns, population.POINTS).inner_products)
    assert bound < 1
    assert_at_most(population.expected_hinge(population.POINTS @ columns.T, C), bound)


class TestExpanders(chex.TestCase):
    @with_and_without_jit
    def test_expanders_keep_the_l1_norms_of_sparse_vectors(self):
        expansion, k, d = self.variant(lambda A: theory.expansion(A, 3)), 3, 6
        # Every vector of up to three signs, which includes the ones that cancel most.
        units = np.vstack([np.eye(10), -np.eye(10), np.zeros(10)])
        flat = np.array([*map(sum, itertools.combinations_with_replacement(units, k))])
        flat = flat[flat.any(1)]

        @given(seeds)
        def holds(seed):
            X = np.vstack([flat, sparse_rows(np.random.default_rng(seed), 100, 10, k)])
            for multigraph, powers in [(True, [1]), (False, [1, 1.5, 2, 4])]:
                A = jcs.expander(jax.random.key(seed), 100, 10, degree=d, multigraph=multigraph)
                for p in powers:
                    images = np.asarray(X @ A.T) * d ** (1 - 1 / p)
                    ratios = np.linalg.norm(images, p, axis=1) / np.linalg.norm(X, p, axis=1)
                    lower, upper = theory.rip1_bounds(expansion(A), k, p=p)
                    assert lower > 0
                    assert_at_most(lower, ratios)
                    assert_at_most(ratios, upper)

        holds()


def test_overlapping_columns_lose_twice_epsilon():
    A, difference = jcs.devore(25, 25), (np.eye(25)[0] - np.eye(25)[5]) / 2
    epsilon, kept = theory.expansion(A, 2), abs(A @ difference).sum()
    assert_equal([epsilon, kept], [0.1, theory.rip1_bounds(epsilon, 2)[0]])
    assert_violates(1 - epsilon, kept)


@pytest.mark.slow
def test_basis_pursuit_on_an_expander_errs_by_a_multiple_of_the_tail():
    A = jcs.devore(49, 343)
    factor = float(theory.l1_recovery_factor(theory.expansion(A, 2)))
    assert_equal(factor, 10)

    def sides(A, x):
        found = np.asarray(jcs.check(jcs.basis_pursuit(A, x @ A.T)).x)
        return abs(found - x).sum(-1), factor * abs(x - keep_largest(x, 1)).sum(-1)

    @few_examples
    @given(seeds)
    def holds(seed):
        rng = np.random.default_rng(seed)
        tails = [[0], [10 ** rng.uniform(-3, -1)]] * sparse_rows(rng, 2, 343, 10)
        assert_at_most(*sides(A, sparse_rows(rng, 2, 343, 1) + tails))
        x = sparse_rows(rng, 2, 343, 2)
        assert_equal(jcs.ssmp(A, x @ A.T, 2).x, x)

    holds()
    twins = dense(A)[:, [0, 0, *range(2, 343)]]
    assert_violates(*sides(twins, np.eye(343)[:2]))


def energies(A, k):
    """The mean squared column norm c, and the w of the proof, which is at most 1 + δ_k."""
    heaviest_row = np.sort(A**2)[:, -k:].sum(1).max()
    return squares(A.T).mean(), max(k * squares(A.sum(1)) / A.shape[1] ** 2, heaviest_row)


@given(seeds)
def test_each_step_of_the_bound_on_nonnegative_matrices(seed):
    (m, n, k), rng = (5, 14, 4), np.random.default_rng(seed)
    A = rng.random((m, n)) ** rng.uniform(0, 20)
    A *= rng.uniform(0.3, 1) / np.linalg.norm(A, axis=0)
    (c, w), delta = energies(A, k), float(theory.rip_constant(A, k))
    assert_at_most([w, 1 - delta], [1 + delta, c])
    assert_at_most(np.sort(A)[:, :-k], np.sqrt(w / k))
    assert_at_most([(n * c - m * w) * np.sqrt(k / w), A.sum()], [A.sum(), n * np.sqrt(m * w / k)])
    assert 0 < theory.nonnegative_rip_floor(m, n, k) <= delta


def test_no_nonnegative_matrix_is_a_good_restricted_isometry():
    m, n, k = 100, 1000, 50

    def floor(A):
        c, w = energies(dense(A), k)
        return (1 - c / w) / (1 + c / w)

    bound = theory.nonnegative_rip_floor(m, n, k)
    assert_equal(bound, 0.7 / 1.3)
    for degree, multigraph in [(1, False), (8, False), (8, True)]:
        assert_at_most(bound, floor(jcs.expander(KEY, m, n, degree=degree, multigraph=multigraph)))
    assert_at_most(bound, floor(jcs.poisson(KEY, m, n, rate=0.1)))
    assert_violates(bound, floor(jcs.rademacher(KEY, m, n)))


def test_a_poisson_matrix_adds_the_squared_sum():
    m, rate, k = 50, 0.1, 4
    X = np.array([[1, -1, 1, -1], [1, 1, 1, 1], [1.6, -0.4, 0.8, 0.8]]) / 2
    expected = squares(X) + rate * X.sum(1) ** 2
    assert_equal(expected[:2], [1, 1 + rate * k])
    found = squares(X @ draws(jcs.poisson, m, k, 1000, rate=rate).mT)
    assert has_mean(found, expected)
    assert has_mean(squares(X @ draws(jcs.poisson, m, k, 1000, rate=rate, centered=True).mT), 1)
    assert not has_mean(found / (m * rate), expected)


def test_exact_certification_sees_dependence_and_refuses_to_scale():
    A = np.linalg.qr(np.random.default_rng(0).standard_normal((15, 15))).Q
    A = np.column_stack([A, A[:, :2].sum(1) / 2**0.5])
    assert_at_most(1, theory.rip_constant(A, 3))
    assert_violates(1, theory.rip_constant(A, 2))
    with pytest.raises(ValueError, match="rip_bounds"):
        theory.rip_constant(jcs.srht(KEY, 64, 1000), 10)
