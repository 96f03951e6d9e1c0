"""Lower bounds on ℓ1 problems, in float64. Each is the value of a feasible dual point.

So a poor oracle can only make a right answer look wrong, and never the reverse. The rivals at
the end are the exception.
"""

import numpy as np
import scipy.optimize


def objective(A, y, x, penalty):
    return np.sum((y - A @ x) ** 2) / 2 + penalty * np.abs(x).sum()


def _dual_point(A, y, penalty):
    """The projection of y on |Aᵀu| ≤ penalty, by non-negative least squares."""
    norms = np.linalg.norm(A, axis=0)
    both, limits = np.hstack([A / norms, -A / norms]), np.tile(penalty / norms, 2)
    system = np.vstack([both, (y @ both - limits) / np.linalg.norm(y)])
    z, _ = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=100 * len(limits))
    u, atoms = y, both[:, z > 0]
    for _ in range(3 * z.any()):
        u = u + np.linalg.lstsq(atoms.T, limits[z > 0] - u @ atoms)[0]
    return u * min(1, penalty / np.abs(u @ A).max())


def least_objective(A, y, penalty):
    if penalty <= 0:
        return 0.0
    u = _dual_point(A, y, penalty)
    return u @ y - u @ u / 2


def least_l1(A, y, noise):
    """The least ‖x‖₁ with ‖y − Ax‖ ≤ noise: the best bound met in a search along the path."""
    bounds = [0.0]

    def surplus(log):
        u = _dual_point(A, y, np.exp(log))
        bounds.append((u @ y - noise * np.linalg.norm(u)) / np.abs(u @ A).max())
        return np.linalg.norm(u) - noise

    if noise < np.linalg.norm(y):
        logs = np.log(np.abs(y @ A).max()) - np.arange(3, 37, 3)
        low = next((log for log in logs if surplus(log) < 0), None)
        if low is not None:
            scipy.optimize.brentq(surplus, low, low + 3, xtol=1e-3)
    return max(bounds)


def penalty_of(A, y, x):
    """The penalty at which the lasso, on the support and signs of x, has the ℓ1 norm of x."""
    inverse = np.linalg.pinv(A[:, x != 0], rcond=0)
    direction = np.sign(x[x != 0]) @ inverse
    return max((direction @ y - np.abs(x).sum()) / (direction @ direction), 0.0)


def least_deviation(A, y):
    """The least ‖y − Ax‖₁, as the largest ⟨u, y⟩ with Aᵀu = 0 and |u| ≤ 1."""
    Q, size = np.linalg.qr(A)[0], np.abs(y).max()
    best = scipy.optimize.linprog(-y / size, A_eq=Q.T, b_eq=np.zeros(Q.shape[1]), bounds=(-1, 1))
    return -best.fun * size


def group_norms(terms, groups):
    return np.sqrt(np.bincount(groups, np.abs(terms) ** 2))


def rival(A, y, x, penalty, terms, groups):
    """For ½‖y − Ax‖² + penalty·Σ ‖(terms @ x)[group]‖, a point to compare x with.

    No dual point is at hand here, so this bounds the minimum from above, by reweighted least
    squares. It forgets its start x, but for the scale.
    """
    size = np.abs(terms @ x).max() or np.linalg.norm(y) ** 2 / penalty
    for floor in size * np.geomspace(1, 1e-9, 120):
        weights = np.sqrt(penalty / (group_norms(terms @ x, groups) + floor))[groups]
        Q, R = np.linalg.qr(np.vstack([A, weights[:, None] * terms]))
        x = np.linalg.solve(R, y @ Q[: len(y)].conj())
    return x


def rival_within(A, y, x, noise):
    """Likewise for the least ‖x‖₁ with ‖y − Ax‖ ≤ noise, where noise < ‖y‖."""

    def surplus(log):
        return np.linalg.norm(along / (1 + sigma**2 / np.exp(log))) - noise

    for floor in np.abs(x).max() * np.geomspace(1, 1e-9, 120):
        weights = np.sqrt(np.abs(x) + floor)
        U, sigma, Vh = np.linalg.svd(A * weights, full_matrices=False)
        along = y @ U.conj()
        is_feasible = surplus(-200) < 0
        ridge = np.exp(scipy.optimize.brentq(surplus, -200, 200) if is_feasible else -200)
        x = weights * ((along * sigma / (sigma**2 + ridge)) @ Vh.conj())
    return x
