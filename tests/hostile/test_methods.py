"""No method may say OK of a wrong answer, whichever is made to go first."""

import functools

import jax
import numpy as np
import pytest

import jcs
from tests.hostile.problems import COHERENT, SCALED, gaussian
from tests.hostile.test_decoders import (
    STEPS,
    Tally,
    beats_its_rival,
    cases,
    is_least_squares,
    is_on_the_path,
    judge_rows,
    solves_basis_pursuit,
    solves_lasso,
)

pytestmark = pytest.mark.slow

SIZE, SIGNALS, K = (30, 48, 3), 6, 6
GROUPS = np.arange(SIZE[1]) // 4
GREEDY = "omp", "ols", "foba", "cosamp", "subspace_pursuit", "htp", "correlation_decode"


def with_k(name):
    return lambda A, Y, penalties, noises, method: (
        getattr(jcs, name)(A, Y, K, method=method),
        noises,
    )


def lasso(A, Y, penalties, noises, method):
    return jcs.lasso(A, Y, penalties, max_steps=STEPS, method=method), penalties


def basis_pursuit(A, Y, penalties, noises, method):
    return jcs.basis_pursuit(A, Y, noise=noises, max_steps=STEPS, method=method), noises


def group_lasso(A, Y, penalties, noises, method):
    found = jcs.group_lasso(A, Y, penalties, groups=GROUPS, max_steps=STEPS, method=method)
    return found, penalties


# How to call each decoder, how to judge it, and the share of cases that it must solve.
DECODERS = {
    **{name: (with_k(name), is_least_squares, 0.5) for name in GREEDY},
    "lasso_lars": (with_k("lasso_lars"), is_on_the_path, 0.5),
    "lasso": (lasso, solves_lasso, 0.9),
    "basis_pursuit": (basis_pursuit, solves_basis_pursuit, 0.75),
    "group_lasso": (group_lasso, beats_its_rival(np.eye(SIZE[1]), GROUPS), 0.5),
}


def methods():
    shapes = SIZE[:2], (SIGNALS, SIZE[0]), (SIGNALS,), (SIGNALS,)
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    for name, (solve, *_) in DECODERS.items():
        yield from ((name, method) for method in sorted(jcs.plan(solve, *arrays, "auto").methods))


@functools.cache
def problems():
    return list(cases(1, (gaussian, *COHERENT, *SCALED), SIZE, SIGNALS))


@pytest.mark.one_in(2)
@pytest.mark.parametrize("road", list(methods()), ids="-".join)
def test_a_method_that_is_forced(road):
    name, method = road
    (solve, is_right, share), tally = DECODERS[name], Tally(f"{name} by {method}")
    for case, A, Y, penalties, noises in problems():
        found, levels = solve(A, Y, penalties, noises, method)
        judge_rows(tally, case, A, Y, found, is_right, levels)
    tally.close(0.25 if method == "primal_dual" else share)  # as for complex data
