"""Ridge in float64 by LAPACK's SVD, and the problem that most tests share."""

import numpy as np


def ridge(X, Y, l2, *, S=None, intercept=False):
    """The shortest minimiser of ‖S(XW + b − Y)‖² + l2‖W‖², with b from the exact means."""
    X, Y = np.asarray(X, float), np.asarray(Y, float)
    mean_x, mean_y = X.mean(0) * intercept, Y.mean(0) * intercept
    X, Y = X - mean_x, Y - mean_y
    if S is not None:
        S = np.asarray(S.to_dense())
        S = np.concatenate([S.real, S.imag]).astype(float)
        X, Y = S @ X, S @ Y
    U, sigma, Vt = np.linalg.svd(X, full_matrices=False)
    kept = sigma > 1e-11 * sigma.max()
    W = (Vt[kept].T * (sigma[kept] / (sigma[kept] ** 2 + l2))) @ (U[:, kept].T @ Y)
    return W, mean_y - mean_x @ W


def problem(rows=96, features=12, targets=3, *, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((rows, features)) + 0.5) * (rng.random((rows, features)) < density)
    Y = X @ rng.standard_normal((features, targets)) + rng.standard_normal((rows, targets)) + 2
    return X.astype(np.float32), Y.astype(np.float32)


def with_condition(condition, rows, features, seed=0):
    """A float64 matrix whose singular values fall evenly in log from 1, and its left vectors."""
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((rows, features)))[0]
    V = np.linalg.qr(rng.standard_normal((features, features)))[0]
    return (U * np.geomspace(1, 1 / condition, features)) @ V.T, U
