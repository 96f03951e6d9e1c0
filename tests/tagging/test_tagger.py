"""`fit_tagger` and `Tagger`."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import f1_score
from sklearn.preprocessing import MultiLabelBinarizer

import jcs
from jcs._src.tagging import measures, methods, settings
from jcs._src.tagging.ranked import Ranked
from jcs._src.tagging.sparse_weights import SparseWeights
from tests.support import assert_close, assert_compiles_nothing
from tests.tagging.corpus import corpus

KEY = jax.random.key(0)
TEXTS, TAGS = corpus(3000)
NEW, TRUTH = corpus(4000, seed=1)


@pytest.fixture(scope="module")
def tagger():
    return jcs.fit_tagger(KEY, TEXTS, TAGS, prefix=0)


def test_probabilities_are_the_shares_that_are_right(tagger):
    labels, chances = tagger.rank(NEW, 3)
    assert (np.diff(chances) <= 0).all() and chances.min() > 0 and chances.max() < 1
    for place, bound in (0, 0.03), (2, 0.05):
        found = [tagger.label_names[i] for i in labels[:, place]]
        hits = np.array([tag in row for tag, row in zip(found, TRUTH, strict=True)])
        bins = np.array_split(np.argsort(chances[:, place]), 10)
        assert np.mean([abs(hits[b].mean() - chances[b, place].mean()) for b in bins]) < bound


def test_sets_are_what_reaches_a_threshold_that_is_nearly_the_best(tagger):
    labels, chances = tagger.rank(NEW, 40)
    names, encode = np.array(tagger.label_names)[labels], MultiLabelBinarizer().fit(TAGS).transform
    is_chosen = chances >= tagger.settings["threshold"]
    assert tagger.predict(NEW) == [
        row[own].tolist() for row, own in zip(names, is_chosen, strict=True)
    ]
    own, *others = (
        f1_score(encode(TRUTH), encode(tagger.predict(NEW, threshold=bar)), average="micro")
        for bar in (None, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7)
    )
    assert own > max(others) - 0.01 > 0.6
    assert [len(row) for row in tagger.predict(NEW[:2], threshold=0)] == [40, 40]


def test_it_explains_a_tag_by_its_own_words(tagger):
    words, weights = zip(*tagger.explain("tag5", 3), strict=True)
    assert sorted(words) == ["a5", "b5", "c5"] and weights[0] >= weights[2] > 0
    with pytest.raises(ValueError, match="no tag 'tag99'"):
        tagger.explain("tag99", 3)


def test_its_features_are_tfidf_and_its_model_ranks_alike_under_jit(tagger):
    tfidf = tagger.features.weighted_as(
        "tfidf", dataclasses.replace(tagger.features, kind="raw")(TEXTS)
    )
    peer = TfidfVectorizer(sublinear_tf=True, vocabulary=tfidf.names).fit(TEXTS)
    assert_close(tfidf(NEW[:50]).toarray(), peer.transform(NEW[:50]).toarray(), 1e-6)
    rows = jcs.SparseMatrix.from_scipy(tagger.features(NEW[:50]))
    found = jax.jit(lambda rows: tagger.model.rank(rows, 3))(rows)
    np.testing.assert_array_equal(found.labels, tagger.rank(NEW[:50], 3).labels)


def test_no_length_or_number_of_texts_compiles_and_odd_ones_are_no_error(tagger):
    with assert_compiles_nothing():
        for texts in [], [""], ["unheard of", "?"], [" ".join(NEW)], pd.Series(NEW[:7]):
            assert tagger.rank(texts, 50).labels.shape == (len(texts), 50)
            assert len(tagger.predict(texts)) == len(texts)
    assert tagger.rank([""], 1).labels == tagger.label_names.index("tag0")


def test_it_saves_and_pickles_as_itself_and_its_settings_fit_it_again(tagger, tmp_path):
    jcs.save(tmp_path / "model", tagger)
    again = jcs.fit_tagger(KEY, TEXTS, TAGS, **tagger.settings)
    for other in jcs.load(tmp_path / "model"), pickle.loads(pickle.dumps(tagger)), again:
        assert isinstance(other, jcs.Tagger) and other.settings == tagger.settings
        np.testing.assert_array_equal(other.rank(NEW, 3), tagger.rank(NEW, 3))


@pytest.mark.parametrize("k", [1, 7, 300])
def test_the_host_ranks_sparse_weights_exactly_even_where_a_row_lowers_the_common_labels(k):
    rng = np.random.default_rng(0)
    intercept = np.sort(rng.random(300).round(1))[::-1]
    labels = np.array([rng.permutation(150 + 50 * (j % 4))[:60] for j in range(40)], np.uint16)
    weights, W = rng.integers(-9, 2, labels.shape) / 4, np.zeros((40, 300))
    np.put_along_axis(W, labels, weights, 1)
    X = 1.0 * (rng.random((200, 40)) < np.linspace(0, 0.6, 200)[:, None])
    found = SparseWeights(labels, weights, np.ones(40), intercept, 0, None).rank(X, k)
    assert_close(found.scores, -np.sort(-(X @ W + intercept))[:, :k], 1e-12)
    assert_close(np.take_along_axis(X @ W + intercept, found.labels, 1), found.scores, 1e-12)


def test_the_measures_on_the_host_are_the_means_of_the_metrics():
    rng = np.random.default_rng(0)
    Y, scores = 1.0 * (rng.random((50, 12)) < 0.2), rng.random((50, 12))
    labels, chances, weights = np.argsort(-scores)[:, :4], rng.uniform(0.1, 1, 12), rng.random(50)
    found = Ranked(labels, np.take_along_axis(scores, labels, 1), np.zeros(50))
    seen = measures.outcomes(found, scipy.sparse.csr_array(Y), weights)
    for name in "precision", "recall", "ndcg":
        each = getattr(jcs.metrics, f"{name}_at_k")(Y, scores, 3)
        assert getattr(measures, name)(seen, 3) == pytest.approx(np.average(each, 0, weights))
    plain = seen._replace(weights=np.ones(50))
    rare = measures.propensity_precision(found, scipy.sparse.csr_array(Y), plain, chances, 3)
    expected = jcs.metrics.propensity_precision_at_k(Y, scores, 3, chances).mean()
    assert rare == pytest.approx(float(expected), 1e-5)
    sets = scores >= found.scores[:, -1:]
    expected = f1_score(Y, sets, average="micro", sample_weight=weights)
    assert measures.micro_f1(seen) == pytest.approx(expected)


def test_every_name_of_a_code_or_a_decoder_stands_for_one():
    assert set(settings.DECODERS) == methods.DECODERS.keys()
    assert set(settings.CODES) == {*methods.RANDOM_CODES, "principal", "none"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"method": "one_against_all"},
        {"code": jcs.srht, "m": 32, "decoder": "omp"},
        {"code": "principal", "m": 36},
        {"code": "gaussian", "m": 32, "k": 4},
    ],
    ids=["one against all", "srht", "principal", "recovered support"],
)
def test_every_method_ranks_explains_and_compiles_for_no_new_length(given):
    found = jcs.fit_tagger(KEY, TEXTS[:800], TAGS[:800], l2=1, features="unit", prefix=0, **given)
    assert found.predict(["a5 b5 c5"]) == [["tag5"]]
    assert found.explain("tag5", 1)[0][0] in ("a5", "b5", "c5")
    expected = found.model.rank(found.features(NEW[:60]), 1).labels
    np.testing.assert_array_equal(found.rank(NEW[:60], 1).labels, expected)
    found.rank(NEW[:1], 2)
    with assert_compiles_nothing():
        found.rank([" ".join(NEW[:50])], 2)


@pytest.mark.slow
def test_a_table_of_dense_features_keeps_its_names_and_its_offsets():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((400, 3)) + np.array([0, 1.7e9, 0]), columns=[*"abc"])
    Y = pd.DataFrame({"up": X.a > 0, "late": X.b > 1.7e9, "low": X.c < -1})
    for method in None, "sparse":
        found = jcs.fit_tagger(KEY, X, Y, features="raw", method=method)
        assert found.settings["method"] == (method or "one_against_all")
        assert found.explain("late", 1)[0][0] == "b"
        sets = found.predict(X[["c", "b", "a"]])
        assert np.mean([("late" in row) for row in sets] == Y.late) > 0.95
    with pytest.raises(ValueError, match="has the column 'z'"):
        found.predict(X.rename(columns={"a": "z"}))


@pytest.mark.slow
def test_rows_of_no_weight_teach_nothing(tagger):
    texts, tags = [*TEXTS, *["a5 secret"] * 99], [*TAGS, *[["tag9"]] * 99]
    found = jcs.fit_tagger(KEY, texts, tags, prefix=0, sample_weight=np.arange(3099) < 3000)
    assert "secret" not in found.features.names
    np.testing.assert_array_equal(found.rank(NEW, 3), tagger.rank(NEW, 3))


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5, 30])
def test_one_example_of_each_tag_is_enough(count):
    texts, tags = [f"word{i} text{i}" for i in range(count)], [[2**63 + i] for i in range(count)]
    tags[0] = [0]
    assert jcs.fit_tagger(KEY, pd.DataFrame({"title": texts}), tags).predict(texts) == tags


@pytest.mark.slow
def test_one_column_in_large_units_does_not_hide_the_others():
    X = np.random.default_rng(0).standard_normal((600, 10)) * ([1] * 9 + [1000])
    assert jcs.fit_tagger(KEY, X, X[:, :5] > 0.5).held_out["precision"][1] > 0.75


@pytest.mark.slow
def test_one_named_column_is_one_label_and_x64_changes_nothing(tmp_path):
    Y = pd.DataFrame({"first": [int("tag0" in row) for row in TAGS[:300]]})
    with jax.enable_x64():
        jcs.save(tmp_path / "model", jcs.fit_tagger(KEY, TEXTS[:300], Y, code="none", prefix=0))
    assert jcs.load(tmp_path / "model").predict(["a0 b0 c0", "a9"]) == [["first"], []]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": "one text"}, "Pass a list of texts"),
        ({"X": ["a", None, "c"]}, r"X\[1\] is None"),
        ({"X": ["?", "", "!"]}, "No text in X has a word"),
        ({"X": [[1.0], [np.nan], [0.0]]}, "missing or infinite"),
        ({"X": -np.eye(3), "features": "tfidf"}, "tf-idf is for counts"),
        ({"Y": [["x"], ["y"]]}, "has 2"),
        ({"Y": [[], [], []]}, "No row of Y has a label"),
        ({"label_names": ["x"]}, "label_names is for a matrix"),
        ({"sample_weight": [1, -1, 1]}, "sample_weight must be"),
        ({"alpha": 1}, "no setting 'alpha'"),
        ({"l2": -1}, "l2 must be"),
        ({"threshold": 2}, "threshold must be"),
        ({"code": "magic"}, "code must be one of"),
        ({"k": 2, "decoder": "omp"}, "the method sparse cannot take"),
        ({"k": 2, "method": "compressed"}, "k= is 2"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jcs.fit_tagger(KEY, **{"X": ["a", "b", "c"], "Y": [["x"], ["y"], ["x"]]} | change)


def test_input_of_another_form_is_refused(tagger):
    with pytest.raises(TypeError, match="fitted on a list of texts"):
        tagger.rank(np.eye(3), 1)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda key: jcs.fit_tagger(key, TEXTS, TAGS))(KEY)
