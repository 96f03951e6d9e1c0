"""What scikit-learn would take for a value is refused."""

import numpy as np
import pytest

from jcs.sklearn import SVC, CompressedLabelClassifier, Ridge

X, y, MASKED = np.eye(4), np.arange(4), np.ma.masked_equal([0, 1, 9, 0], 9)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: Ridge().fit(MASKED[:, None], y),
        lambda: Ridge().fit(X, MASKED),
        lambda: Ridge().fit(X, y, sample_weight=MASKED),
        lambda: CompressedLabelClassifier().fit(X, MASKED),
        lambda: SVC().fit(X, ["a", "b", np.nan, "a"]),
    ],
)
def test_a_missing_value_is_refused(fit):
    with pytest.raises(ValueError, match=r"(?i)nan|missing"):
        fit()
