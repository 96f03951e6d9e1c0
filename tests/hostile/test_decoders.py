"""No decoder may say OK of a wrong answer, on problems that are hard in float32.

JCS_HOSTILE multiplies the number of cases, and `-s` prints the counts.
"""

import collections
import os

import numpy as np
import pytest

import jcs
from tests.hostile import oracles
from tests.hostile.problems import COHERENT, SCALED, blur, columns, draw, gaussian

pytestmark = pytest.mark.slow

SCALE = int(os.environ.get("JCS_HOSTILE", "1"))
M, N, K = 67, 131, 12
BATCH = 24  # enough signals for the Gram matrix to pay
GREEDY = jcs.omp, jcs.foba, jcs.cosamp, jcs.subspace_pursuit, jcs.htp, jcs.correlation_decode
RTOL, EPS = 1e-3, float(np.finfo(np.float32).eps)


def rounding(y):
    """What the manual says counts as zero."""
    return 16 * EPS * np.linalg.norm(y)


def rounding_of_product(A, y, x):
    return 4 * EPS * np.linalg.norm(np.abs(A) @ np.abs(x) + np.abs(y))


def solves_lasso(A, y, x, penalty):
    least = oracles.least_objective(A, y, penalty)
    return oracles.objective(A, y, x, penalty) <= (1 + RTOL) * least + (2 * rounding(y)) ** 2 / 2


def solves_basis_pursuit(A, y, x, noise):
    slack = 8 * rounding(y) + rounding_of_product(A, y, x)
    is_feasible = np.linalg.norm(y - A @ x) <= (1 + RTOL) * noise + slack
    return is_feasible and np.abs(x).sum() <= (1 + RTOL) * oracles.least_l1(A, y, noise)


def is_on_the_path(A, y, x, _):
    """At its end the penalty is rounding error, and the path's point is that of basis pursuit."""
    is_point = solves_lasso(A, y, x, oracles.penalty_of(A, y, x))
    return 0 < np.count_nonzero(x) <= K and (is_point or solves_basis_pursuit(A, y, x, 0.0))


def is_least_squares(A, y, x, _):
    Q = np.linalg.qr(A[:, x != 0])[0]
    least = np.linalg.norm(y - Q @ (y @ Q))
    slack = 2 * rounding(y) + rounding_of_product(A, y, x)
    return np.linalg.norm(y - A @ x) <= (1 + RTOL) * least + slack


class Tally:
    def __init__(self, name):
        self.name, self.verdicts = name, collections.defaultdict(list)

    def judge(self, case, A, y, found, is_right, level=None):
        """Takes the status, and x and its residual norm at one point or more."""
        status, xs, residual_norms = found
        xs, levels = np.atleast_2d(np.asarray(xs, float)), np.atleast_1d(level)
        for x, claimed in zip(xs, np.atleast_1d(residual_norms), strict=True):
            actual = np.linalg.norm(y - A @ x)
            assert abs(claimed - actual) <= 1e-5 * actual + rounding_of_product(A, y, x), case
        points = (is_right(A, y, x, level) for x, level in zip(xs, levels, strict=True))
        self.verdicts["flagged" if status else "right" if all(points) else "wrong"].append(case)

    def share(self, kinds):
        right = sum(kind in kinds for kind, *_ in self.verdicts["right"])
        return right / sum(kind in kinds for cases in self.verdicts.values() for kind, *_ in cases)

    def close(self, least_share):
        counts = {verdict: len(self.verdicts[verdict]) for verdict in ("right", "flagged", "wrong")}
        flagged = collections.Counter(kind.__name__ for kind, *_ in self.verdicts["flagged"])
        print(f"\n{self.name}: {counts}; flagged {dict(flagged)}")
        assert not self.verdicts["wrong"]
        assert self.share([*COHERENT, *SCALED, gaussian]) >= least_share


def parts(found, row=()):
    return (np.asarray(x)[row] for x in (found.status, found.x, found.residual_norm))


def cases(count, kinds=(*COHERENT, *SCALED), size=(M, N, 6), signals=None):
    for kind in kinds:
        for seed in range(max(round(count * SCALE), 1)):
            A, *rows = draw(kind, seed, *size, signals or 1)
            yield (kind, seed), A, *(x if signals else x[0] for x in rows)


def test_the_lasso():
    tally = Tally("lasso")
    for case, A, y, penalty, _ in cases(18):
        tally.judge(case, A, y, parts(jcs.lasso(A, y, penalty)), solves_lasso, penalty)
    tally.close(0.9)
    print(f"It solves {tally.share(COHERENT):.1%} of the coherent cases.")
    assert tally.share(COHERENT) >= 0.95


def test_basis_pursuit():
    tally = Tally("basis_pursuit")
    for case, A, y, _, noise in cases(6):
        found = jcs.basis_pursuit(A, y, noise=noise)
        tally.judge(case, A, y, parts(found), solves_basis_pursuit, noise)
    tally.close(0.75)


def test_the_path():
    tally = Tally("lasso_path")
    for case, A, y, *_ in cases(6):
        path = jcs.lasso_path(A, y, max_k=K, max_steps=1000)
        status, xs, residual_norms = parts(path)
        some = np.unique(np.linspace(0, path.count - 1, 6).astype(int))
        found = status, xs[some], residual_norms[some]
        tally.judge(case, A, y, found, solves_lasso, np.asarray(path.penalties, float)[some])
    tally.close(0.75)


@pytest.mark.parametrize(
    "decoder, is_right",
    [
        (jcs.lasso_lars, is_on_the_path),
        *((greedy, is_least_squares) for greedy in GREEDY),
    ],
)
def test_a_batch_that_shares_the_gram_matrix(decoder, is_right):
    tally = Tally(decoder.__name__)
    for case, A, Y, *_ in cases(1, signals=BATCH):
        found = decoder(A, Y, K)
        for row, y in enumerate(Y):
            tally.judge((*case, row), A, y, parts(found, row), is_right)
    tally.close(0.5)  # several of these kinds have no K independent columns in float32


def test_hundreds_of_non_zeros():
    tally = Tally("lasso, k=200")
    for case, A, y, penalty, _ in cases(0.5, (gaussian, blur, columns), (400, 500, 200)):
        penalty = float(np.float32(penalty / 16))
        tally.judge(case, A, y, parts(jcs.lasso(A, y, penalty)), solves_lasso, penalty)
    tally.close(0.9)
