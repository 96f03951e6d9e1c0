"""Lists of tags: encoding them, and refusing them where a label matrix is meant."""

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import MultiLabelBinarizer

import jcs
from jcs.data import encode_tags

EVEN, RAGGED = [[5, 17], [3, 40], [5, 9]], [[5, 17, 5], [], [3]]
WORDS = [["sea", "boat"], ["sky", "sea"], ["air", "gull"]]
TAGS = [EVEN, np.array(EVEN), RAGGED, pd.Series(RAGGED), [*map(set, RAGGED)], WORDS]


@pytest.mark.parametrize("tags", TAGS)
def test_encoding_is_that_of_scikit_learn(tags):
    Y, names = encode_tags(tags)
    peer = MultiLabelBinarizer().fit(tags)
    assert (Y.format, Y.toarray().tolist()) == ("csr", peer.transform(tags).tolist())
    assert names == peer.classes_.tolist() and {*map(type, names)} <= {int, str}


def test_names_fix_the_columns():
    Y, names = encode_tags([["a"], []], names=("b", "a"))
    assert (Y.toarray().tolist(), names) == ([[0, 1], [0, 0]], ["b", "a"])
    assert encode_tags(EVEN, names=range(50))[0].indices.tolist() == [5, 17, 3, 40, 5, 9]


@pytest.mark.parametrize(
    ("tags", "names", "cause"),
    [
        (WORDS, ["sea", "sky"], "lacks 3 of the tags, such as 'air'"),
        ([[1]], [1, 2, 1], "1 twice"),
        (["sea boat"], None, "Split a string"),
        ([[1], None], None, r"tags\[1\] is None"),
        ([["a", np.nan]], None, "holds nan"),
        (np.ma.array([[1, 2]], mask=[[0, 1]]), None, "holds None"),
        ([[True, False]], None, "holds True"),
        (pd.DataFrame(EVEN), None, "a column of lists"),
        (encode_tags(EVEN)[0], None, "a column of lists"),
        ([[1], ["1"]], None, "mixes"),
    ],
)
def test_bad_tags(tags, names, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        encode_tags(tags, names=names)


@pytest.mark.parametrize("tags", TAGS)
@pytest.mark.parametrize(
    "use",
    [
        lambda Y: jcs.metrics.precision_at_k(Y, np.ones((3, 50)), 1),
        lambda Y: jcs.metrics.ndcg_at_k(Y, np.ones((3, 2)), 1),
        lambda Y: jcs.metrics.micro_f1(np.ones((3, 50)), Y),
        jcs.metrics.label_propensities,
        lambda Y: jcs.fit_svm(np.eye(3), Y, C=1.0),
    ],
)
def test_an_error_names_the_encoder(use, tags):
    with pytest.raises((TypeError, ValueError), match=r"jcs\.data\.encode_tags"):
        use(tags)


def test_a_ranking_shows_that_y_is_too_narrow():
    ranking = jcs.Ranking(np.array([[17], [3]]), np.ones((2, 1), np.float32))
    with pytest.raises(ValueError, match="encode_tags"):
        jcs.metrics.precision_at_k([[0, 17], [3, 40]], ranking, 1)
