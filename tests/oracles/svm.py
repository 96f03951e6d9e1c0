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


def least_objective(X, y, C, epsilon=None, intercept=False):
    """`minimum` for data on any scale, by a barrier method. For up to some hundred rows."""
    rows, p = X.shape
    centred = X - np.median(X, 0) * intercept
    design = np.c_[centred, np.ones((rows, int(intercept)))]
    sides = [y] if epsilon is None else [np.ones(rows), -np.ones(rows)]
    A = np.vstack([side[:, None] * design for side in sides])
    floor = np.concatenate([side * y - (epsilon or 0) for side in sides])
    penalised = np.eye(p, design.shape[1])

    def smoothed(v, mu):
        """The objective with log barriers of weight mu, once each loss is minimised out."""
        u = C * (floor - A @ v)
        hypot = np.hypot(u, 2 * mu)
        large = 2 * mu + hypot + np.abs(u)
        small = 2 * mu + 4 * mu**2 / (hypot + np.abs(u))
        loss, room = np.where(u > 0, large, small) / 2, np.where(u > 0, small, large) / 2
        value = v[:p] @ v[:p] / 2 + np.sum(loss - mu * np.log(loss * room))
        return value, C * mu / room, C * np.sqrt(mu / (loss**2 + room**2))

    def exact(v):
        return objective(centred, y, v[:p], v[p:].sum(), C, epsilon)

    v = np.zeros(design.shape[1])
    mu = exact(v) / rows
    for _ in range(400):
        value, slopes, weights = smoothed(v, mu)
        M, right = np.vstack([weights[:, None] * A, penalised]), np.r_[slopes / weights, -v[:p]]
        sizes = np.linalg.norm(M, axis=0)
        step = np.linalg.lstsq(M / sizes, right, rcond=1e-15)[0] / sizes
        gain, length = np.sum((M @ step) ** 2), 1.0
        while smoothed(v + length * step, mu)[0] > value - length * gain / 4 and length > 1e-9:
            length /= 2
        v = v + length * step
        if gain < mu or length < 1e-8:
            if mu * rows <= 1e-7 * exact(v):
                break
            mu /= 8
    return exact(v)
