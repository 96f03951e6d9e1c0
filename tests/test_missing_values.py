"""However a container marks a missing value, it is NaN or is refused."""

from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jcs
from jcs._src.checks import as_array
from jcs._src.models.inputs import as_training_data
from jcs._src.models.margin.classes import as_labels

GAP = [False, True, False]
MASKED = np.ma.array([1, 2, 3], mask=GAP)
DAYS = np.array([1, "NaT", 3], "m8[s]")


class ArrowColumn:
    """Like a chunked dictionary column of pyarrow, which gives NumPy some value for a null."""

    num_chunks = 1

    def __array__(self, dtype=None, copy=None):
        return np.array([1, 3, 3])

    def is_null(self):
        return GAP


@pytest.mark.parametrize(
    "value",
    [
        MASKED,
        MASKED.astype(np.float32),
        [MASKED],
        [1, np.ma.masked, 3],
        DAYS,
        pd.Series(DAYS),
        *(pd.Series([1, None, 3], dtype=kind) for kind in ("Int64", "Float32", "category", object)),
        pd.DataFrame({"a": [1.0], "b": pd.array([None], "boolean"), "c": [3]}),
        ArrowColumn(),
        pl.Series([Decimal(1), None, Decimal(3)]),
        pl.DataFrame({"a": [1], "b": pl.Series([None], dtype=pl.Boolean), "c": [Decimal(3)]}),
    ],
    ids=range(14),
)
def test_a_missing_number_is_nan(value):
    np.testing.assert_array_equal(as_array(value, "X").ravel(), [1, np.nan, 3])


def test_a_mask_that_hides_nothing_changes_nothing():
    np.testing.assert_array_equal(as_array(np.ma.array([1, 2]), "k"), [1, 2], strict=True)
    assert as_array(MASKED.astype(np.float32), "X").dtype == np.float32


@pytest.mark.parametrize("missing", [None, pd.NA, pd.NaT])
def test_a_list_with_another_mark_is_refused(missing):
    with pytest.raises(TypeError, match="Write NaN for a missing value"):
        as_array([[1.0, missing]], "X")


@pytest.mark.parametrize(
    "y",
    [
        ["a", np.nan, "b"],
        ["a", None, "b"],
        np.ma.array(["a", "b", "b"], mask=GAP),
        pd.Series(["a", None, "b"], dtype="category"),
        pd.Series([True, None, False], dtype="boolean"),
        [2.0**60, np.nan, 2.0**60 + 256],
    ],
)
def test_a_missing_label_never_becomes_a_class(y):
    with pytest.raises(TypeError, match="none missing"):
        jcs.fit_svm(np.eye(3), y, C=1.0)


def test_masks_reach_classes_weights_signals_and_metrics():
    assert np.isnan(as_labels(np.eye(3), MASKED)[0]).tolist() == GAP
    with pytest.raises(ValueError, match="sample_weight must be finite"):
        jcs.fit_ridge(np.eye(3), np.ones(3), l2=1.0, sample_weight=MASKED)
    assert np.isnan(jcs.fwht(MASKED[:2])).all()
    assert np.isnan(jcs.metrics.precision_at_k([1, 0, 0], MASKED, 1))


SIDES, ASKED = [[-1], [1]], np.float32([[1], [np.nan], [np.inf]])


@pytest.mark.parametrize("y", [["ham", "spam"], [0, 1], [False, True]])
def test_a_row_that_is_not_finite_gets_no_class(y):
    model = jcs.fit_svm(SIDES, y, C=1)
    for rows in [[np.nan]], [[-np.inf]]:
        with pytest.raises(ValueError, match="Row 0 of X has no label"):
            model.predict(rows)


@pytest.mark.parametrize(
    ("y", "mark"),
    [
        ([-1, 1], -(2**31)),
        (np.uint8([0, 255]), 254),
        (np.int8([-128, -127]), -126),
        ([0.0, 1.0], np.nan),
        ([False, True], np.nan),
    ],
)
def test_when_traced_it_gets_a_mark_that_is_no_class(y, mark):
    model = jcs.fit_svm(SIDES, y, C=1)
    np.testing.assert_array_equal(jax.jit(lambda X: model.predict(X))(ASKED), [y[1], mark, mark])


@pytest.mark.slow
def test_nor_does_it_from_many_classes_votes_or_neighbours():
    X, y = np.float32([[-1], [0], [1]]), np.array([0, 1, 2])
    for model in (
        jcs.fit_svm(X, y, C=1, intercept=True),
        jcs.fit_boosted_svm(jax.random.key(0), X, y, m=1, rounds=1, C=1),
        jcs.fit_sketched_knn(X, y > 1, None, neighbors=1),
    ):
        with pytest.raises(ValueError, match="Row 1 of X has no label"):
            model.predict(ASKED)
        marked = jax.jit(lambda model, X: model.predict(X))(model, ASKED)
        assert np.isin(marked, y).tolist() == [True, False, False]


def test_lists_of_tags_are_no_targets_though_all_are_of_one_length():
    rng = np.random.default_rng(0)
    tags = [rng.choice(12, 3, replace=False).tolist() for _ in range(20)]
    with pytest.raises(ValueError, match="encode_tags"):
        jcs.fit_ridge(np.eye(20), tags, l2=1)
    counts, lines = rng.poisson(3, (20, 3)).tolist(), [[i, 2 * i, 99 - i] for i in range(1, 21)]
    for numbers in np.array(tags), counts, lines:
        np.testing.assert_array_equal(as_training_data(np.eye(20), numbers, "fit")[1], numbers)
