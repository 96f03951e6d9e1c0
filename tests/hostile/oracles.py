"""Lower bounds on ℓ1 problems, in float64. Each is the value of a feasible dual point.

So a poor oracle can only make a right answer look wrong, and never the reverse.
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
