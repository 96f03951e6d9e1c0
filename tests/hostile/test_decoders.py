"""No decoder may say OK of a wrong answer, on problems that are hard in float32.

JCS_HOSTILE multiplies the number of cases, and `-s` prints the counts.
"""

import collections
import os

import numpy as np
import pytest
import scipy.optimize

import jcs
from tests.hostile import oracles
from tests.hostile.problems import (
    COHERENT,
    SCALED,
    blur,
    columns,
    draw,
    gaussian,
    with_gross_errors,
    with_phases,
)

pytestmark = pytest.mark.slow

SCALE = int(os.environ.get("JCS_HOSTILE", "1"))
M, N, K = 67, 131, 12
BATCH = 24  # enough signals for the Gram matrix to pay
SMALL, IMAGE = (30, 48, 3), (6, 8)  # where a decoder or its oracle takes many steps
STEPS = 3000
GREEDY = (
    jcs.omp,
    jcs.ols,
    jcs.foba,
    jcs.cosamp,
    jcs.subspace_pursuit,
    jcs.htp,
    jcs.correlation_decode,
)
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
    least = np.linalg.norm(y - Q @ (y @ Q.conj()))
    slack = 2 * rounding(y) + rounding_of_product(A, y, x)
    return np.linalg.norm(y - A @ x) <= (1 + RTOL) * least + slack


class Tally:
    def __init__(self, name):
        self.name, self.verdicts = name, collections.defaultdict(list)

    def judge(self, case, A, y, found, is_right, level=None):
        """Takes the status, and x and its residual norm at one point or more."""
        status, xs, residual_norms = found
        xs, levels = np.atleast_2d(np.asarray(xs, y.dtype)), np.atleast_1d(level)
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


def small_batches(is_complex=False):
    for case, A, Y, *levels in cases(1, (gaussian, *COHERENT, *SCALED), SMALL, signals=6):
        yield case, *(with_phases(A, Y, case[1]) if is_complex else (A, Y)), *levels


def judge_rows(tally, case, A, Y, found, is_right, levels):
    for row, (y, level) in enumerate(zip(Y, levels, strict=True)):
        tally.judge((*case, row), A, y, parts(found, row), is_right, level)


def test_ssmp():
    def is_near_least_deviation(A, y, x, clean):
        """A gross error that x does not fit counts only by its sign, so a smaller one will do."""
        limit = 10 * np.abs([clean, A @ x]).max()
        y = clean + np.clip(y - clean, -limit, limit)
        least = oracles.least_deviation(A[:, x != 0], y)
        rest = abs(least - np.abs(y - clean).sum())
        slack = len(y) ** 0.5 * (2 * rounding(clean) + rounding_of_product(A, clean, x))
        return np.abs(y - A @ x).sum() <= (1 + EPS) * least + rest / 2 + slack

    tally = Tally("ssmp")
    for case, A, Y, *_ in small_batches():
        for count in 0, 2:
            hit = with_gross_errors(Y, case[1], count)
            found = jcs.ssmp(A, hit, 4)
            judge_rows(tally, (*case, count), A, hit, found, is_near_least_deviation, Y[:, None])
    tally.close(0.9)


def test_amp():
    def is_no_stall(A, y, x, greedy):
        """It leaves little of y, or not far more than OMP does."""
        return np.linalg.norm(y - A @ x) <= max(np.linalg.norm(y) / 16, 4 * greedy)

    tally, n = Tally("amp"), SMALL[1]
    for case, A, Y, *_ in small_batches():
        greedy = np.asarray(jcs.omp(A, Y, 4).residual_norm, float)
        for turn, prior in enumerate([np.full(n, 4 / n), np.geomspace(1e-4, 0.5, n)]):
            found = jcs.amp(A, Y, 4, prior=prior)
            judge_rows(tally, (*case, turn), A, Y, found, is_no_stall, greedy)
    tally.close(0.2)  # on the coherent kinds it hands over to OMP, and says so


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_choose_sparsity(is_complex):
    def is_right(A, y, x, noise):
        """It does not fit the noise away, and no further column would halve the residual."""
        Q = np.linalg.qr(A[:, x != 0])[0]
        rests, residual = (z - Q @ (Q.conj().T @ z) for z in (A, y))
        lengths, size = np.linalg.norm(rests, axis=0), np.linalg.norm(residual)
        best = np.argmax(np.abs(residual.conj() @ A) / np.linalg.norm(A, axis=0))
        gain = np.abs(residual.conj() @ rests[:, best])
        is_enough = gain <= 0.75**0.5 * size * lengths[best] or size <= 4 * rounding(y)
        return is_enough and size >= noise / 24 - rounding(y) and is_least_squares(A, y, x, None)

    tally = Tally("choose_sparsity")
    for case, A, Y, _, noises in small_batches(is_complex):
        judge_rows(tally, case, A, Y, jcs.choose_sparsity(A, Y, max_k=len(A)), is_right, noises)
    tally.close(0.9)


def test_non_negative_omp():
    def is_right(A, y, x, steps):
        """If it has room left, no column would help, but by huge terms that cancel."""
        # Near the rounding of y, places may have gone to terms that were then cleared.
        may_be_full = steps >= K and np.linalg.norm(y - A @ x) < EPS**0.5 * np.linalg.norm(y)
        offered = A * (x != 0) if may_be_full or np.count_nonzero(x) == K else A
        rival, least = scipy.optimize.nnls(offered, y, maxiter=9999)
        slack = 2 * rounding(y) + rounding_of_product(A, y, np.maximum(x, rival))
        return x.min() >= 0 and np.linalg.norm(y - A @ x) <= (1 + RTOL) * least + slack

    tally = Tally("non-negative omp")
    for case, A, Y, *_ in small_batches():
        found = jcs.omp(A, Y, K, nonnegative=True)
        judge_rows(tally, case, A, Y, found, is_right, np.asarray(found.steps))
    tally.close(0.75)


def beats_its_rival(terms, groups, rtol=RTOL):
    def is_right(A, y, x, penalty):
        def objective(x, blur):
            misfit = np.linalg.norm(y - A @ x) + blur
            return misfit**2 / 2 + penalty * oracles.group_norms(terms @ x, groups).sum()

        # A rival that rests on huge terms cancelling must pay for their rounding.
        rival = oracles.rival(A, y, x, penalty, terms, groups)
        theirs = objective(rival, rounding_of_product(A, y, rival))
        return objective(x, 0) <= (1 + rtol) * theirs + (2 * rounding(y)) ** 2 / 2

    return is_right


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_group_lasso_with_a_weight_of_zero(is_complex):
    """With groups of one, this is also the lasso for complex or very large problems."""
    groups = np.r_[np.arange(24) // 4, np.arange(6, 30)]
    weights = np.arange(30) % 15 / 8
    is_right = beats_its_rival(np.diag(weights[groups]), groups)
    tally = Tally("group_lasso")
    for case, A, Y, penalties, _ in small_batches(is_complex):
        found = jcs.group_lasso(A, Y, penalties, groups=groups, weights=weights, max_steps=STEPS)
        judge_rows(tally, case, A, Y, found, is_right, penalties)
    tally.close(0.5)


def test_complex_basis_pursuit():
    def is_right(A, y, x, noise):
        if np.linalg.norm(y - A @ x) > noise + RTOL * np.linalg.norm(y):
            return False
        if noise >= np.linalg.norm(y) or not x.any():
            return not x.any()
        least = np.abs(oracles.rival_within(A, y, x, noise)).sum()
        return np.abs(x).sum() <= (1 + RTOL) * least

    tally = Tally("basis_pursuit")
    for case, A, Y, _, noises in small_batches(is_complex=True):
        found = jcs.basis_pursuit(A, Y, noise=noises, max_steps=STEPS)
        judge_rows(tally, case, A, Y, found, is_right, noises)
    tally.close(0.25)


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_total_variation(is_complex):
    terms = np.asarray(jcs.differences(IMAGE).to_dense(), float)
    is_right = beats_its_rival(terms, np.arange(len(terms)) % SMALL[1], 2 * RTOL)
    tally = Tally("total_variation")
    for case, A, Y, penalties, _ in small_batches(is_complex):
        found = jcs.total_variation(A, Y, penalties, shape=IMAGE, max_steps=STEPS)
        judge_rows(tally, case, A, Y, found, is_right, penalties)
    tally.close(0.5)
