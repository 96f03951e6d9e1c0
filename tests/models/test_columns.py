"""Named columns in another order give the same answer, or are refused."""

from decimal import Decimal

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest

import jcs
from tests.support import assert_close

KEY, KERNEL = jax.random.key(0), jcs.gaussian_kernel(2.0)
X = pd.DataFrame(np.random.default_rng(0).standard_normal((12, 3), np.float32), columns=[*"abc"])
Y, SHUFFLED = X > 0, X[[*"cab"]]
TRAINING = {"loss": "hinge", "optimizer": optax.sgd(0.1), "steps": 3, "batch_size": 4}

QUICK = {
    "ridge": lambda: jcs.fit_ridge(X, Y, l2=1).predict,
    "kernel": lambda: lambda rows: KERNEL(rows, X),
    "metric": lambda: lambda rows: jcs.metrics.precision_at_k(Y, rows, 1),
    "error": lambda: lambda rows: jcs.metrics.relative_error(X + 1, rows),
}
SLOW = {
    "kernel ridge": lambda: jcs.fit_ridge(X, Y, l2=1, kernel=KERNEL).predict,
    "labels": lambda: (
        jcs.fit_compressed_labels(X, Y, np.eye(3), l2=1).quantize(8).regressor.predict
    ),
    "summary": lambda: jcs.summarize(X, Y).add(X.to_numpy(), Y).fit(l2=1).predict,
    "block": lambda: lambda rows: jcs.summarize(X, Y).add(rows, rows > 0).fit(l2=1).weights,
    "knn": lambda: jcs.fit_sketched_knn(X, Y, None, l2=1, neighbors=2).scores,
    "svm": lambda: jcs.fit_svm(X, Y.a, C=1).decision_function,
    "svr": lambda: jcs.fit_svr(X, X.a, C=1, epsilon=0.1).predict,
    "boosted": lambda: jcs.fit_boosted_svm(KEY, X, Y.a, m=2, rounds=2, C=1).decision_function,
    "train": lambda: (
        jcs.train(KEY, eqx.nn.Linear(3, 1, key=KEY), X, Y.a, **TRAINING).decision_function
    ),
    "nystrom": lambda: jcs.nystrom(KEY, KERNEL, X, 4),
    "nearest": lambda: lambda rows: jcs.nearest(X, rows, 2).distances,
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_the_order_of_named_columns_does_not_matter(name):
    apply = (QUICK | SLOW)[name]()
    assert_close(apply(SHUFFLED), apply(X))
    assert not np.allclose(apply(SHUFFLED.to_numpy()), apply(X))


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_other_columns_are_refused(name):
    with pytest.raises(ValueError, match="'z' where 'c' is expected"):
        (QUICK | SLOW)[name]()(X.rename(columns={"c": "z"}))


def test_other_years_are_refused_after_saving_too(tmp_path):
    jcs.save(tmp_path / "model", jcs.fit_ridge(X.set_axis([2019, 2020, 2021], axis=1), Y, l2=1))
    model = jcs.load(tmp_path / "model")
    assert model.columns == ("2019", "2020", "2021")
    for other in [2018, 2019, 2020], [0, 1, 2], [*"abc"], [2019, 2019, 2021]:
        with pytest.raises(ValueError, match=r"where '20\d\d' is expected"):
            model.predict(X.set_axis(other, axis=1))


def test_a_decimal_column_is_numeric_and_an_error_names_a_column_that_is_not():
    columns = {"count": range(12), "price": [Decimal(i**2) / 4 for i in range(12)], "one": [1] * 12}
    expected = jcs.fit_ridge(np.array([*columns.values()], float).T, Y, l2=1).weights
    for frame in pd.DataFrame, pl.DataFrame:
        assert_close(jcs.fit_ridge(frame(columns), Y, l2=1).weights, expected)
        with pytest.raises(TypeError, match="column 'town' of X is not numeric"):
            jcs.fit_ridge(frame(columns | {"town": ["Ely"] * 12}), Y, l2=1)
    with pytest.raises(TypeError, match="column 'day' of X is not numeric"):
        jcs.fit_ridge(pd.DataFrame(columns | {"day": pd.date_range("2020", periods=12)}), Y, l2=1)


@pytest.mark.slow
def test_summaries_in_different_orders_do_not_merge():
    with pytest.raises(ValueError, match="different orders"):
        jcs.summarize(X, Y).merge(jcs.summarize(SHUFFLED, Y))


@pytest.mark.slow
def test_targets_propensities_and_estimators_keep_their_names_too():
    first = jcs.train(KEY, eqx.nn.Linear(3, 3, key=KEY), X, Y, **TRAINING)
    later = (
        jcs.train(KEY, first.model, X, M, state=first.state, **TRAINING) for M in (Y, Y[[*"cab"]])
    )
    assert_close(*(fitted.losses for fitted in later))
    chances = pd.Series([0.9, 0.1, 0.5], [*"abc"])
    assert_close(
        *(jcs.metrics.propensity_precision_at_k(Y, X, 1, p) for p in (chances, chances[::-1]))
    )
    tagger = jcs.sklearn.CompressedLabelClassifier(alpha=0.1, class_weight={"a": 2}).fit(X, Y)
    assert tagger.score(X, Y[[*"cab"]]) == tagger.score(X, Y) > 0.8
    assert tagger.model_.regressor.columns == ("a", "b", "c")


def test_default_names_are_no_names_and_a_template_needs_none(tmp_path):
    model = jcs.fit_ridge(X.set_axis([0, 1, 2], axis=1), Y, l2=1)
    for frame in X, pl.DataFrame(X.to_numpy()):
        assert_close(model.predict(frame), model.predict(X.to_numpy()))
    jcs.save(tmp_path / "model", model)
    assert jcs.load(tmp_path / "model", like=jcs.fit_ridge(X.to_numpy(), Y, l2=1)).columns
