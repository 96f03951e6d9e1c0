"""The objective of a support vector machine in float64, and its minimum by other means."""

import numpy as np
import scipy.optimize


def loss(scores, y, epsilon):
    """The hinge loss if epsilon is None."""
    return np.maximum(0, 1 - y * scores if epsilon is None else np.abs(y - scores) - epsilon)


def objective(X, y, w, b, C, epsilon=None):
    """C may have an entry for each row."""
    w = np.asarray(w, float).ravel()
    return w @ w / 2 + np.sum(C * loss(X @ w + np.asarray(b, float), y, epsilon))


def kernel_objective(K, y, coefficients, b, C, epsilon=None):
    scores = K @ np.asarray(coefficients, float)
    penalty = np.asarray(coefficients, float) @ scores / 2
    return penalty + np.sum(C * loss(scores + np.asarray(b, float), y, epsilon))


def minimum(X, y, C, epsilon=None, intercept=False):
    """The objective at SciPy's solution of the primal quadratic program. For a few dozen rows."""
    rows, p = X.shape
    X, y, C = np.asarray(X, float), np.asarray(y, float), np.broadcast_to(C, rows)
    design = np.c_[X, np.full(rows, float(intercept))]
    sides = [y] if epsilon is None else [np.ones(rows), -np.ones(rows)]
    A = np.vstack([np.c_[s[:, None] * design, np.eye(rows)] for s in sides])
    floor = np.concatenate([s * y - (epsilon or 0) for s in sides])
    found = scipy.optimize.minimize(
        lambda v: (v[:p] @ v[:p] / 2 + C @ v[p + 1 :], np.r_[v[:p], 0, C]),
        np.zeros(p + 1 + rows),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * (p + 1) + [(0, None)] * rows,
        constraints=scipy.optimize.LinearConstraint(A, floor),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return objective(X, y, found.x[:p], found.x[p] * intercept, C, epsilon)
