"""A summary of very many blocks is as accurate as one of a few."""

import dataclasses

import jax
import numpy as np
import pytest

import jcs
from tests.support import assert_close

ROWS, FEATURES = 4, 5


@jax.jit
def streamed(X, y):
    X, y = X.reshape(-1, ROWS, FEATURES), y.reshape(-1, ROWS)
    first = jcs.summarize(X[0], y[0])
    return jax.lax.scan(lambda total, block: (total.add(*block), None), first, (X[1:], y[1:]))[0]


def excess(model, X, y):
    """How far the objective of ridge, with l2 = 1 and an intercept, lies above its least."""
    X, y = X.astype(float), y.astype(float)
    centred = X - X.mean(0)
    best = np.linalg.solve(centred.T @ centred + np.eye(FEATURES), centred.T @ y)
    weights = np.asarray(model.weights, float)
    found = ((X @ weights + float(model.intercept) - y) ** 2).sum() + weights @ weights
    return found / (((centred @ best + y.mean() - y) ** 2).sum() + best @ best) - 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "drifting, with dependent columns"])
def test_two_hundred_thousand_blocks_give_the_least_objective(kind):
    rng, rows = np.random.default_rng(0), 200_000 * ROWS
    X = rng.standard_normal((rows, FEATURES), np.float32)
    if kind != "plain":
        X[:, :3], X[:, 3] = np.eye(3)[rng.integers(3, size=rows)], np.arange(rows) / 1000
    y = np.float32(
        X @ (rng.standard_normal(FEATURES) / X.std(0)) + 0.01 * rng.standard_normal(rows)
    )
    assert excess(jcs.check(streamed(X, y).fit(l2=1.0, intercept=True)), X, y) < 1e-6


@pytest.mark.parametrize(
    "sketch", [None, np.float32([[1, 0, 1, -1], [0, 2, 1, 1]])], ids=["qr", "sketch"]
)
def test_small_summaries_that_take_in_a_large_one_lose_nothing(sketch):
    X = np.random.default_rng(0).standard_normal((ROWS, FEATURES), np.float32)
    block, count = jcs.summarize(X, X[:, 0], sketch=sketch), 20_000
    total = jax.lax.fori_loop(1, count, lambda _, total: block.merge(total), block)
    growth = count if sketch is None else count**2
    assert_close(total.X.T @ total.X / growth, block.X.T @ block.X, 1e-6)


def test_a_summary_from_an_earlier_format_takes_more_rows():
    X = np.random.default_rng(0).standard_normal((2, ROWS, FEATURES), np.float32)
    first = jcs.summarize(X[0], X[0, :, 0])
    old, new = (s.add(X[1], X[1, :, 0]) for s in (dataclasses.replace(first, dropped=None), first))
    np.testing.assert_array_equal(old.X, new.X)


@pytest.mark.slow
def test_a_streamed_model_is_quantised_in_the_units_of_its_features():
    X = np.random.default_rng(0).standard_normal((2000, 2), np.float32)
    summary = jcs.summarize(X * np.float32([1, 1000]), np.c_[X.sum(1), X[:, 1]])
    assert_close(summary.fit(l2=1e-3).quantize(8).predict([[0, 1000]]), [[1, 1]], 0.02)
