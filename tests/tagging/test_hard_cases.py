"""Ways in which tagging can go silently wrong, or slow."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer
from sklearn.metrics import f1_score
from sklearn.preprocessing import MultiLabelBinarizer

import jcs
from jcs.sklearn import CompressedLabelClassifier
from tests.support import assert_close
from tests.tagging.corpus import corpus

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


def test_held_out_labels_do_not_leak_into_a_learned_code():
    """Each row has a topic, and four labels of its own that nothing else could tell."""
    topics = np.arange(300) % 10
    own = np.kron(np.eye(300), np.ones(4))
    X, Y = np.eye(10)[topics], scipy.sparse.csr_array(np.hstack([np.eye(10)[topics], own]))
    tagger = jcs.fit_tagger(KEY, X, Y, code="principal", m=50)
    assert tagger.held_out["precision"] == pytest.approx({1: 1, 3: 1 / 3, 5: 1 / 5})


def test_held_out_words_do_not_leak():
    tagger = jcs.fit_tagger(KEY, [f"w{i}" for i in range(300)], [[f"t{i}"] for i in range(300)])
    assert tagger.held_out["precision"][5] == 0
    assert tagger.rank(["unknown"], 1).scores < 0.05


@pytest.mark.parametrize("size", ["auto", 512])
def test_a_row_may_get_more_labels_than_any_in_training(size):
    identity = np.eye(30 if size == "auto" else 600)
    model = CompressedLabelClassifier(size, alpha=0.01, fit_intercept=False, random_state=0)
    assert model.fit(identity, identity).predict(identity[:15].sum(0, keepdims=True)).sum() == 15


def test_one_row_with_many_tags_does_not_deepen_the_decoding_of_the_others():
    rng, depths = np.random.default_rng(0), []

    def decoder(A, y, k):
        depths.append(k)
        return jcs.omp(A, y, k)

    tags = [rng.choice(3000, 3 if row else 200, replace=False).tolist() for row in range(600)]
    X = scipy.sparse.eye_array(600, format="csr")
    model = CompressedLabelClassifier(alpha=0.01, decoder=decoder, random_state=0).fit(X, tags)
    depths.clear()
    assert sorted(model.predict(X[[1]])[0]) == sorted(tags[1]) and depths == [20]


@pytest.mark.parametrize(("rows", "noise"), [(200, 0.05), (1500, 0.02)])
def test_the_estimator_learns_a_threshold_that_suits_its_penalty(rows, noise):
    (texts, tags), (new, truth) = corpus(rows), corpus(1500, seed=1)
    words, encode = TfidfVectorizer().fit(texts), MultiLabelBinarizer().fit(truth).transform
    model = CompressedLabelClassifier(alpha=10).fit(words.transform(texts), encode(tags))
    own, *fixed = (
        f1_score(
            encode(truth),
            model.set_params(threshold=bar).predict(words.transform(new)),
            average="micro",
        )
        for bar in ("auto", 0.1, 0.15, 0.2, 0.3, 0.5)
    )
    assert own > max(fixed) - noise and own > fixed[-1] + 0.2


@pytest.mark.parametrize("learner", ["tagger", "one_against_all", "estimator"])
def test_hashed_features_cost_what_those_in_use_do(learner, tmp_path):
    classes, places = np.arange(500) % 100, np.random.default_rng(0).choice(2**24, 100)
    X = scipy.sparse.csr_array((np.ones(500), (np.arange(500), places[classes])), (500, 2**24))
    if learner == "estimator":
        fitted = CompressedLabelClassifier().fit(X, classes)
        model, found = fitted.model_, fitted.predict(X)
    else:
        model = jcs.fit_tagger(KEY, X, classes, method=None if learner == "tagger" else learner)
        found = model.rank(X, 1).labels[:, 0]
        assert model.explain(7, 1)[0][0] == places[7]
    jcs.save(tmp_path / "model", model)
    assert (found == classes).all() and (tmp_path / "model").stat().st_size < 10**5


def test_a_wrapped_amp_gets_the_prior_and_another_decoder_is_not_troubled():
    X, Y = jcs.data.sparse_multilabel(KEY, 200, 16, 60, 2)
    model = jcs.fit_compressed_labels(X, Y, jcs.gaussian(KEY, 20, 60), l2=1)
    expected = jcs.amp(model.code, model.regressor.predict(X), 3, prior=model.prior, rtol=0.14).x
    wrappers = lambda *a, **k: jcs.amp(*a, **k), jax.jit(jcs.amp, static_argnums=2)
    for wrapped in wrappers:
        assert_close(model.predict(X, 3, decoder=wrapped).x, expected)
    without = model.predict(X, 3, decoder=functools.partial(jcs.amp, prior=None)).x
    assert np.abs(without - expected).max() > 0.01
    plain = model.predict(X, 3, decoder=lambda A, y, k: jcs.omp(A.to_dense(), y, k))
    assert_close(plain.x, model.predict(X, 3).x, 1e-4)


def parts(name):
    return (jcs.data.fetch(name, split=split) for split in ("train", "test"))


@pytest.mark.parametrize(
    ("name", "least"), [("citeulike8k", [0.66, 0.485, 0.392]), ("cooking", [0.73, 0.46, 0.315])]
)
def test_the_defaults_on_real_text(data_folder, tmp_path, name, least):
    train, test = parts(name)
    tagger = jcs.fit_tagger(KEY, train.X, train.Y)
    labels, chances = tagger.rank(test.X, 5)
    hits = test.Y[np.arange(len(labels))[:, None], labels].toarray()
    assert (np.array([hits[:, :k].mean() for k in (1, 3, 5)]) >= least).all()
    bins = np.array_split(np.argsort(chances[:, 0]), 10)
    assert np.mean([abs(hits[b, 0].mean() - chances[b, 0].mean()) for b in bins]) < 0.03
    sets = jcs.data.encode_tags(tagger.predict(test.X), names=tagger.label_names)[0]
    assert f1_score(test.Y, sets, average="micro") >= 0.31
    jcs.save(tmp_path / "model", tagger)
    assert (tmp_path / "model").stat().st_size <= 2.5e6


def test_the_estimator_gives_good_sets_on_citeulike(data_folder):
    train, test = parts("citeulike8k")
    tfidf = TfidfTransformer(sublinear_tf=True).fit(train.X.astype(np.float32)).transform
    model = CompressedLabelClassifier(alpha=4, rtol=0.02, random_state=0)
    model.fit(tfidf(train.X).astype(np.float32), train.Y)
    sets = model.predict(tfidf(test.X))
    assert f1_score(test.Y, sets, average="micro") >= 0.31 and (sets.sum(1) == 0).mean() < 0.1
