"""A distribution on 400 points, so that true losses are exact sums.

The points are 0.8y·e₀ ± 0.6eⱼ in 256 dimensions. They have norm R = 1 and two non-zeros, and
w₀ = 1.25e₀ has no hinge loss. A sample is a count for each point.
"""

import itertools

import numpy as np

import jcs
from tests.theorems.support import squares

M = 200
SIGNS = np.array(list(itertools.product([-1.0, 1.0], [-1.0, 1.0], range(1, 101))))
LABELS = SIGNS[:, 0]
POINTS = np.outer(0.8 * LABELS, np.eye(256)[0])
POINTS[np.arange(400), SIGNS[:, 2].astype(int)] = 0.6 * SIGNS[:, 1]
IDEAL_NORM = 1.25
EVERYONE = np.full(400, M / 400)


def sample(seed):
    return np.random.default_rng(seed).multinomial(M, np.full(400, 1 / 400)).astype(float)


def fit(X, counts, C):
    """The SVM of the papers, whose C is M times that of `fit_svm`."""
    return np.asarray(jcs.check(jcs.fit_svm(X, LABELS, C=C / M, sample_weight=counts)).weights)


def hinge(w, X, counts=EVERYONE):
    return np.maximum(0, 1 - LABELS * (w @ X.T)) @ counts / M


def regularised(w, X, C, counts=EVERYONE):
    return hinge(w, X, counts) + squares(w) / (2 * C)


def excess_bound(epsilon):
    """The tuned C in the papers' units, and the excess hinge loss that it guarantees."""
    problem = {"norm": IDEAL_NORM, "radius": 1, "epsilon": epsilon, "samples": M}
    C = jcs.theory.tuned_penalty(**problem)
    return M * float(C), float(jcs.theory.hinge_excess_bound(C, **problem))


def expected_hinge(Z, C):
    return np.mean([hinge(fit(Z, sample(seed), C), Z) for seed in range(4)])
