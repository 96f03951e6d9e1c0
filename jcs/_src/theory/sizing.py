"""How many rows are enough. The answers set shapes, so they are Python integers."""

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln

from jcs._src.checks import is_traced, require_scalar, static_int
from jcs._src.linalg import next_power_of_two
from jcs._src.theory.arguments import support_size
from jcs._src.transforms.galois import is_prime


def measurements_needed(
    family: str, n: int, k: int, *, delta: float, failure: float = 0.05, degree: int = 8
) -> int:
    """A number of rows that guarantees δ_k ≤ `delta`, except with probability `failure`.

    It is the least m that the bounds listed in the manual prove. Recovery usually works with far
    fewer: see `donoho_tanner`. An answer above n means that the bounds promise no compression.

    Args:
        family: "gaussian", "rademacher", "hadamard_rows", "srht", "fourier_rows" or
            "delsarte_goethals" (both complex), "sparse_sign", "devore" (times √p), or "expander"
            (simple), for which the guarantee is (1 − δ)‖x‖₁ ≤ ‖Ax‖₁ ≤ ‖x‖₁ instead.
        n: The number of columns.
        k: The sparsity.
        delta: The constant wanted, between 0 and 1.
        failure: The probability allowed for missing it, between 0 and 1.
        degree: That of "sparse_sign" and "expander".

    Examples:
        >>> jcs.theory.measurements_needed("gaussian", 10**6, 10, delta=0.5)
        7210
    """
    if family == "poisson":
        raise ValueError(
            "A Poisson matrix is non-negative, so it needs about min(k², n) rows: see "
            "nonnegative_rip_floor. No explicit bound is offered for the centered one."
        )
    n = static_int(n, "n")
    levels = _fraction(delta, "delta"), _fraction(failure, "failure")
    goal = Goal(n, support_size(k, n), *levels, static_int(degree, "degree"))
    return max(1, math.ceil(FAMILIES[_choice(family, FAMILIES)](goal)))


def sketch_rows_needed(
    family: str, samples: int, rank: int, *, delta: float, failure: float = 0.05, targets: int = 1
) -> int:
    """A number of rows that guarantees `subspace_distortion(A, X, Y)` ≤ `delta`.

    Args:
        family: "gaussian" (Davidson and Szarek 2001), "rademacher" (Achlioptas 2003), "srht"
            (Tropp 2011), or "sparse_sign" of any degree (Nelson and Nguyen 2013).
        samples: The number of rows of X.
        rank: The rank of X.
        delta: The distortion wanted, between 0 and 1.
        failure: The probability allowed for missing it on any target, between 0 and 1.
        targets: The number of columns of Y.

    Examples:
        >>> jcs.theory.sketch_rows_needed("srht", 2**16, 2, delta=0.5, failure=0.1)
        8759
    """
    N, r = next_power_of_two(static_int(samples, "samples")), static_int(rank, "rank") + 1
    delta, beta = _fraction(delta, "delta"), _fraction(failure, "failure")
    beta /= static_int(targets, "targets")
    leverage = (math.sqrt(r) + math.sqrt(8 * math.log(2 * N / beta))) ** 2
    rows = {
        "gaussian": _gaussian(r, math.log(beta), delta),
        "rademacher": _subgaussian(r, math.log(beta), delta),
        "srht": min(3 * leverage * math.log(4 * r / beta) / delta**2, N),
        "sparse_sign": (r * r + r) / (delta**2 * beta),
    }
    return math.ceil(rows[_choice(family, rows)])


@dataclass(frozen=True)
class Goal:
    n: int
    k: int
    delta: float
    failure: float
    degree: int

    @property
    def log_failure_per_support(self) -> float:
        return math.log(self.failure) - float(_log_binomial(self.n, self.k))

    def allows(self, coherence: float) -> bool:
        """Gershgorin's bound for unit columns."""
        return (self.k - 1) * coherence <= self.delta

    def by_coherence(self, parts: int = 1) -> float:
        """Hoeffding's bound on each real part of each pair's inner product."""
        tails = math.log(parts * self.n**2 / self.failure)
        return 2 * parts * tails * ((self.k - 1) / self.delta) ** 2


def _gaussian(dimension: int, log_failure: float, delta: float) -> float:
    deviation = math.sqrt(dimension) + math.sqrt(2 * (math.log(2) - log_failure))
    return (deviation / (math.sqrt(1 + delta) - 1)) ** 2


def _subgaussian(dimension: int, log_failure: float, delta: float) -> float:
    """Achlioptas' tail at δ/2, on a ¼-net of 9^dimension points."""
    rate = (delta / 2) ** 2 / 4 - (delta / 2) ** 3 / 6
    return (math.log(2) + dimension * math.log(9) - log_failure) / rate


def _delsarte_goethals(goal: Goal) -> int:
    def is_enough(o: int) -> bool:
        r = max(0, math.ceil((goal.n - 1).bit_length() / o) - 2)
        return goal.n <= 2**o or (2 * r < o and goal.allows(2 ** (r - o / 2)))

    return 2 ** next(filter(is_enough, itertools.count(1, 2)))


def _devore(goal: Goal) -> int:
    def is_enough(p: int) -> bool:
        r = next(r for r in itertools.count() if p ** (r + 1) >= goal.n)
        return r < p and goal.allows(r / p) and is_prime(p)

    return next(filter(is_enough, itertools.count(2))) ** 2


def _sparse_sign(goal: Goal) -> int:
    """No two columns may share so many rows that Gershgorin's bound fails."""
    d = goal.degree
    shared = next((r for r in range(1, d + 1) if not goal.allows(r / d)), None)
    if shared is None:
        return d
    log_ways = _log_binomial(goal.n, 2) + _log_binomial(d, shared)
    return math.ceil(d * math.exp((log_ways - math.log(goal.failure)) / shared))


def _expander(goal: Goal) -> int:
    """No s columns may have more than δ/2 of their edges land on rows that are already taken."""
    s = np.arange(2, goal.k + 1)
    edges = goal.degree * s
    collisions = np.floor(goal.delta / 2 * edges) + 1
    log_ways = _log_binomial(goal.n, s) + _log_binomial(edges, collisions)

    def is_enough(m: int) -> bool:
        log_failure = np.logaddexp.reduce(log_ways + collisions * np.log(edges / m))
        return bool(log_failure <= math.log(goal.failure))

    return bisect.bisect_left(range(2**62), True, lo=goal.degree, key=is_enough)


FAMILIES: dict[str, Callable[[Goal], float]] = {
    "gaussian": lambda g: _gaussian(g.k, g.log_failure_per_support, g.delta),
    "rademacher": lambda g: min(
        _subgaussian(g.k, g.log_failure_per_support, g.delta), g.by_coherence()
    ),
    "hadamard_rows": lambda g: min(g.by_coherence(), next_power_of_two(g.n)),
    "srht": lambda g: min(g.by_coherence(), next_power_of_two(g.n)),
    "fourier_rows": lambda g: min(g.by_coherence(parts=2), g.n),
    "delsarte_goethals": _delsarte_goethals,
    "devore": _devore,
    "sparse_sign": _sparse_sign,
    "expander": _expander,
}


def _log_binomial(n: Any, k: Any) -> Any:
    return -np.log1p(n) - betaln(n - k + 1, k + 1)


def _choice(family: Any, options: dict[str, Any]) -> str:
    if not isinstance(family, str) or family not in options:
        raise ValueError(f"family is {family!r}. Pass one of the names {', '.join(options)}.")
    return family


def _fraction(value: Any, name: str) -> float:
    require_scalar(value, name)
    if is_traced(value):
        raise TypeError(f"{name} is traced, but the answer sets a shape. Pass a Python float.")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but is {value}.")
    return float(value)
