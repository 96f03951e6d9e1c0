"""However a container marks a missing value, it is NaN or is refused."""

import numpy as np
import pandas as pd
import pytest

import jcs
from jcs._src.checks import as_array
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
    ],
    ids=range(12),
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
