"""The matrices that the results are tried on, and the ways to say that a claim holds or fails."""

import functools

import chex
import jax
import numpy as np
import scipy.stats
from hypothesis import settings, strategies

import jcs

KEY = jax.random.key(0)
LEVEL = 1e-3  # of the statistical tests, whose draws are seeded
ROUNDING = 1e-9

seeds = strategies.integers(0, 2**31 - 1)
few_examples = settings(max_examples=4)  # where each example is a batch, or a whole fit
with_and_without_jit = chex.variants(with_jit=True, without_jit=True)


def assert_at_most(value, bound):
    value, bound = np.broadcast_arrays(value, bound)
    chex.assert_tree_all_finite((value, bound))
    np.testing.assert_array_less(value, bound + ROUNDING)


def assert_violates(value, bound):
    """For controls: somewhere, `value` is above `bound` by far more than rounding."""
    chex.assert_tree_all_finite((value, bound))
    assert (np.asarray(value) > np.asarray(bound) + 1000 * ROUNDING).any()


def assert_equal(value, expected):
    chex.assert_trees_all_close(*np.broadcast_arrays(value, expected), rtol=0, atol=ROUNDING)


def is_rare(events, probability):
    """Whether independent `events` are consistent with having at most that probability."""
    events = np.asarray(events)
    test = scipy.stats.binomtest(int(events.sum()), events.size, probability, "greater")
    return test.pvalue > LEVEL


def has_mean(samples, mean):
    """Whether independent `samples`, along the first axis, are consistent with that mean."""
    return (scipy.stats.ttest_1samp(np.asarray(samples), mean).pvalue > LEVEL).all()


def squares(x):
    return (np.asarray(x) ** 2).sum(-1)


def dense(A):
    return np.array(A.to_dense())


def keep_largest(x, k):
    return np.where(abs(x) >= np.sort(abs(x))[..., [-k]], x, 0)


def sparse_rows(rng, count, n, k):
    """k-sparse rows of norm at most 1, the first of norm 1."""
    X = keep_largest(rng.standard_normal((count, n)), k)
    lengths = np.append(1, rng.uniform(0.5, 1, count - 1))
    return X * (lengths / np.sqrt(squares(X)))[:, None]


@functools.cache
def draws(family, m, n, count, **options):
    """`count` independent matrices of one family."""
    keys = jax.random.split(KEY, count)
    return np.asarray(jax.jit(jax.vmap(lambda key: family(key, m, n, **options).to_dense()))(keys))


@functools.cache
def simplex(n):
    """All rows but one of a Hadamard matrix: μ = 1/(n − 1), and δ_k = (k − 1)μ exactly."""
    return jcs.hadamard_rows(KEY, n - 1, n)


@functools.cache
def two_bases():
    """Spikes beside Hadamard vectors, 512×1024, with μ = 1/√512."""
    return jcs.as_operator(np.hstack([np.eye(512), jcs.fwht(np.eye(512))]))


@functools.cache
def tall_gaussian():
    """A 150×12 Gaussian matrix, with its δ₄ by enumeration."""
    A = jcs.gaussian(KEY, 150, 12)
    delta = float(jcs.theory.rip_constant(A, 4))
    assert delta < 1
    return dense(A), delta
