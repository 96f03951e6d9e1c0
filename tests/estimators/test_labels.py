"""CompressedLabelClassifier: its answers, the forms of its labels, and searches."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import f1_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MultiLabelBinarizer

import jcs
from jcs.sklearn import CompressedLabelClassifier
from tests.support import assert_close, assert_compiles_nothing

rng = np.random.default_rng(0)
Y = (rng.random((60, 4)) < [0.6, 0.4, 0.3, 0.2]).astype(int)
X = Y @ rng.standard_normal((4, 6)) + 0.5 * rng.standard_normal((60, 6))
NAMES = np.array(["art", "food", "law", "sport"])
SCORES = linear_model.Ridge().fit(X, Y).predict(X)


def tags_of(Y, names=NAMES):
    return [names[row > 0].tolist() for row in Y]


def best_first(scores, names=NAMES, threshold=0.5):
    return [[names[i] for i in np.argsort(-row) if row[i] > threshold] for row in scores]


@pytest.mark.parametrize("names", [NAMES, np.array([0, 1, 17, 2**40])])
@pytest.mark.parametrize("kind", [list, pd.Series, lambda rows: [set(row) for row in rows]])
def test_uncompressed_tags_are_ridge_regressions(names, kind):
    tags = kind(tags_of(Y, names))
    model = CompressedLabelClassifier().fit(X, tags)
    assert model.classes_.tolist() == names.tolist()
    assert_close(model.decision_function(X), SCORES - 0.5)
    assert model.predict(X).tolist() == best_first(SCORES, names)
    f1 = f1_score(Y, SCORES > 0.5, average="samples", zero_division=1)
    assert model.score(X, tags) == pytest.approx(f1)


@pytest.mark.parametrize(
    "y", [Y, Y.tolist(), Y > 0, 1.0 * Y, pd.DataFrame(Y), scipy.sparse.coo_matrix(Y)]
)
def test_a_matrix_gives_a_matrix(y):
    model, weights = CompressedLabelClassifier().fit(X, y), np.arange(60)
    predicted = model.predict(X)
    assert scipy.sparse.issparse(predicted) == scipy.sparse.issparse(y)
    assert np.array_equal(scipy.sparse.csr_array(predicted).toarray(), SCORES > 0.5)
    f1 = f1_score(Y, SCORES > 0.5, average="samples", zero_division=1, sample_weight=weights)
    assert model.score(X, y, weights) == pytest.approx(f1)


@pytest.mark.parametrize("count", [4, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"food": 5.0}])
def test_a_vector_of_classes_agrees_with_ridge_classifier(class_weight, count):
    y = NAMES[X[:, :count].argmax(1)]
    ours = CompressedLabelClassifier(class_weight=class_weight).fit(X, y)
    theirs = linear_model.RidgeClassifier(class_weight=class_weight).fit(X, y)
    assert_close(ours.decision_function(X) * count / 2, theirs.decision_function(X))
    assert ours.predict(X).tolist() == theirs.predict(X).tolist()
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))


def test_a_row_weighs_the_mean_of_its_tags():
    weights = np.arange(60) % 3
    model = CompressedLabelClassifier(class_weight={"law": 4, "absent": 2})
    with pytest.warns(UserWarning, match="absent"):
        model.fit(X, tags_of(Y), weights)
    factors = [np.mean([4 if tag == "law" else 1 for tag in row] or 1) for row in tags_of(Y)]
    expected = linear_model.Ridge().fit(X, Y, weights * factors).predict(X)
    assert_close(model.decision_function(X), expected - 0.5)


def test_k_and_threshold_limit_the_tags():
    model = CompressedLabelClassifier(k=2, threshold=0.1).fit(X, tags_of(Y))
    assert model.predict(X).tolist() == [row[:2] for row in best_first(SCORES, threshold=0.1)]
    model.set_params(threshold=9)
    assert model.score(X, tags_of(Y)) == pytest.approx(np.mean(Y.sum(1) == 0))


@pytest.mark.parametrize("kind", [list, np.array])
def test_rows_of_equal_length_are_tags_even_in_a_fold_that_looks_like_a_matrix(kind):
    pairs = kind([[0, 1], [5, 17]] * 30)
    model = CompressedLabelClassifier().fit(np.eye(6)[[0, 1] * 30], pairs)
    assert model.classes_.tolist() == [0, 1, 5, 17]
    assert model.score(np.eye(6)[:1], pairs[:1]) == 1


def test_an_unseen_tag_is_a_miss_and_a_repeated_one_counts_once():
    model = CompressedLabelClassifier().fit(X, [row + row for row in tags_of(Y)])
    [found] = best_first(SCORES[:1])
    assert model.score(X[:1], [[*found, "new"]]) == 2 * len(found) / (2 * len(found) + 1) > 0


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([["a"], "b", ["c"]], "Only some rows"),
        ([["a"], None, ["c"]], "Only some rows"),
        ([["a"], [1], []], "all strings or all integers"),
        ([0.5, 1.0, 2.0], "all strings or all integers"),
        ([[0.2, 0.8], [0.3, 0.7], [1, 0]], "all strings or all integers"),
        ([[2, 0, 0], [0, 1, 0], [0, 0, 1]], "only 0 and 1"),
        (2 * np.eye(3) - 1, "only 0 and 1"),
        (2 * scipy.sparse.eye_array(3), "only 0 and 1"),
        ([[], [], []], "No row of y has a label"),
        ([["a"], ["b"]], "y has 2"),
        ("abc", "lists of tags"),
    ],
)
def test_bad_labels_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        CompressedLabelClassifier().fit(X[:3], y)


@pytest.mark.parametrize(
    ("fitted", "scored"),
    [(tags_of(Y), Y), (Y, tags_of(Y)), (Y, Y[:, :3]), (tags_of(Y), tags_of(Y, np.arange(4)))],
)
def test_scoring_refuses_labels_of_another_kind(fitted, scored):
    with pytest.raises(ValueError, match="same form"):
        CompressedLabelClassifier().fit(X, fitted).score(X, scored)


def test_scikit_learn_splits_tags_and_its_scorers_take_a_matrix():
    model = CompressedLabelClassifier()
    expected = cross_val_predict(linear_model.Ridge(), X, Y, cv=3)
    assert cross_val_predict(model, X, tags_of(Y), cv=3).tolist() == best_first(expected)
    for scoring in "f1_micro", "roc_auc":
        assert cross_val_score(model, X, Y, cv=3, scoring=scoring).min() > 0.6


def corpus():
    """300 texts with one or two of 64 tags, and some words that occur only once."""
    rng = np.random.default_rng(0)
    tags = [[f"t{i}" for i in rng.choice(64, 1 + row % 2, replace=False)] for row in range(300)]
    rare = ([f"w{i}"] * (rng.random() < 0.1) for i in range(300))
    return [" ".join(row + word) for row, word in zip(tags, rare, strict=True)], tags


@pytest.mark.slow
def test_a_search_over_text_and_fits_that_share_a_program():
    texts, tags = corpus()
    tags[0] = ["only here"]
    model = CompressedLabelClassifier(32, random_state=0)
    pipeline = make_pipeline(TfidfVectorizer(), model)
    name = "compressedlabelclassifier__alpha"
    search = GridSearchCV(pipeline, {name: [0.1, 100]}, cv=3, error_score="raise").fit(texts, tags)
    assert search.best_params_ == {name: 0.1} and search.best_score_ > 0.9
    assert pickle.loads(pickle.dumps(search)).predict(["t7"]).tolist() == [["t7"]]
    pipeline.fit(texts[:257], tags[:257])
    with assert_compiles_nothing():
        widths = {pipeline.fit(texts[:n], tags[:n])[-1].n_features_in_ for n in (260, 270, 280)}
    assert len(widths) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "decoder"),
    [(jcs.principal_code, None), (jcs.gaussian, functools.partial(jcs.omp, nonnegative=True))],
)
def test_a_code_and_a_decoder_give_what_the_functions_give(code, decoder, tmp_path):
    texts, tags = corpus()
    X, Y = TfidfVectorizer().fit_transform(texts), MultiLabelBinarizer().fit_transform(tags)
    model = CompressedLabelClassifier(40, code=code, decoder=decoder, k=1, threshold=0)
    model.set_params(random_state=0).fit(X, tags)
    plain = jcs.fit_compressed_labels(X, Y, model.model_.code, l2=1.0, intercept=True)
    best = np.asarray(plain.rank(X, 1, decoder=decoder).scores)[:, 0]
    assert model.n_components_ == 40
    assert_close(model.decision_function(X).max(1), best, 1e-4)
    jcs.save(tmp_path / "model.npz", model.model_)
    labels = jcs.load(tmp_path / "model.npz").rank(X, 1, decoder=decoder).labels
    assert model.classes_[np.asarray(labels)].tolist() == model.predict(X).tolist()


@pytest.mark.slow
def test_many_labels_are_compressed_by_default():
    tags = np.arange(1200).reshape(60, 20)
    assert CompressedLabelClassifier().fit(X, tags).n_components_ == 512


@pytest.mark.slow
def test_a_decoder_that_falls_short_warns():
    flat = CompressedLabelClassifier(3, k=2, code=lambda _, m, n: jcs.as_operator(np.ones((m, n))))
    flat.fit(X, Y).set_params(decoder=lambda A, y, k: jcs.omp(A, y.at[:, 0].add(1), k))
    with pytest.warns(ConvergenceWarning, match="RANK_DEFICIENT in 60 of 60"):
        flat.predict(X)
