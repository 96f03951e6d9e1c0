"""The metrics against scikit-learn and by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skimage.metrics
import sklearn.metrics

import jcs
from jcs.metrics import example_f1, hamming_loss, ndcg_at_k, precision_at_k, psnr, relative_error
from tests.support import assert_close, assert_lowers_for_accelerators

rng = np.random.default_rng(0)
Y = rng.random((30, 12)) < 0.3
SCORES = rng.random((30, 12), np.float32)
Y[0], SCORES[0] = False, SCORES[0] / 4
ORDER = np.argsort(-SCORES, axis=1).astype(np.int32)


def recovery(indices, values, n, status=0):
    rows = np.zeros(len(indices), np.int32)
    indices, values = np.asarray(indices, np.int32), np.asarray(values, np.float32)
    return jcs.Recovery(indices, values, rows.astype(np.float32), rows, rows + np.int32(status), n)


@pytest.mark.parametrize(
    ("labels", "scores"),
    [
        (Y, SCORES),
        (scipy.sparse.csr_array(Y), SCORES),
        (2 * Y.astype(np.int8) - 1, recovery(ORDER, -np.sort(-SCORES), 12)),
        (scipy.sparse.csr_array(Y), recovery(ORDER, -np.sort(-SCORES), 12)),
        (Y, scipy.sparse.csr_array(SCORES)),
        (scipy.sparse.csr_array(Y), scipy.sparse.csr_array(SCORES)),
    ],
    ids=["dense", "sparse", "signs, recovery", "sparse, recovery", "sparse scores", "both sparse"],
)
def test_against_scikit_learn(labels, scores):
    chosen = SCORES >= 0.5
    assert_close(precision_at_k(labels, scores, 3), np.take_along_axis(Y, ORDER[:, :3], 1).mean(1))
    assert_close(ndcg_at_k(labels, scores, 3).mean(), sklearn.metrics.ndcg_score(Y, SCORES, k=3))
    assert_close(hamming_loss(labels, scores).mean(), sklearn.metrics.hamming_loss(Y, chosen))
    f1 = sklearn.metrics.f1_score(Y, chosen, average="samples", zero_division=1)
    assert_close(example_f1(labels, scores).mean(), f1)
    for name, metric in ("micro", jcs.metrics.micro_f1), ("macro", jcs.metrics.macro_f1):
        assert_close(metric(labels, scores), sklearn.metrics.f1_score(Y, chosen, average=name))
    hits = np.take_along_axis(Y, ORDER[:, :3], 1).sum(1)
    assert_close(jcs.metrics.recall_at_k(labels, scores, 3), hits / np.maximum(Y.sum(1), 1))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_graded_and_propensity_scored_measures(form):
    grades = Y * np.arange(1, 13)
    expected = sklearn.metrics.ndcg_score(grades, SCORES, k=3)
    assert_close(ndcg_at_k(form(grades), SCORES, 3, graded=True).mean(), expected)

    chances = 1 / (1 + (np.log(30) - 1) * 2.5**0.55 * np.exp(-0.55 * np.log(Y.sum(0) + 1.5)))
    assert_close(jcs.metrics.label_propensities(form(Y)), chances)
    gains = np.take_along_axis(Y / chances, ORDER[:, :3], 1).mean(1)
    best = np.sort(Y / chances)[:, -3:].mean()
    measure = jcs.metrics.propensity_precision_at_k
    assert_close(measure(form(Y), SCORES, 3, chances), gains / best)
    assert_close(measure(form(Y), SCORES, 3, chances, normalize=False), gains)
    with pytest.raises(ValueError, match="12 labels"):
        measure(form(Y), SCORES, 3, chances[1:])


def test_sparse_scores_rank_only_their_entries_and_show_nan():
    scores = scipy.sparse.csr_array(np.float32([[0, -2, 0, 1], [0] * 4, [np.nan, 1, 0, 0]]))
    truth = np.ones((3, 4))
    np.testing.assert_array_equal(precision_at_k(truth, scores, 4), [0.5, 0, np.nan])
    assert np.isnan(jcs.metrics.macro_f1(truth, scores))


def test_a_recovery_is_ranked_by_sign_and_its_padding_misses():
    top = recovery([[0, 2, 4]], [[-3, 1, 0]], 4)
    assert precision_at_k([[0, 0, 1, 1]], top, 1) == 1
    assert precision_at_k([[0, 0, 1, 1]], top, 8) == 1 / 8


def test_ties_go_to_the_lowest_index():
    assert precision_at_k([0, 1, 0], [0.0, 1.0, 1.0], 1) == 1


def test_nan_spoils_only_its_sample():
    labels, scores = Y.astype(np.float32), SCORES.copy()
    labels[1, 0] = scores[2, 0] = np.nan
    for values in precision_at_k(labels, scores, 3), hamming_loss(labels, scores):
        assert np.flatnonzero(np.isnan(values)).tolist() == [1, 2]
    failed = recovery([[4, 4, 4]], [[0, 0, 0]], 4, jcs.Status.NONFINITE)
    assert np.isnan(precision_at_k([[0, 0, 1, 1]], failed, 1))


def test_traced_k():
    swept = jax.vmap(lambda k: precision_at_k(Y, SCORES, k, max_k=4))(np.array([3, 5]))
    assert_close(swept[0], precision_at_k(Y, SCORES, 3))
    assert np.isnan(swept[1]).all()


def test_relative_error():
    x = np.array([[3e-30, 4e-30], [0, 0], [0, 0]], np.float32)
    estimate = np.array([[3e-30, 0], [0, 0], [1, 0]], np.float32)
    np.testing.assert_allclose(relative_error(x, estimate), [0.8, 0, np.inf], rtol=1e-6)
    assert relative_error([[0, 4]], recovery([[1]], [[3]], 2)) == 0.25


def test_refusals():
    with pytest.raises(ValueError, match="Y has shape"):
        precision_at_k(Y, SCORES[:, 1:], 3)
    with pytest.raises(ValueError, match="k must be at least 1"):
        ndcg_at_k(Y, SCORES, 0)
    with pytest.raises(ValueError, match="x has shape"):
        relative_error(np.ones((3, 1)), np.ones(3))


def test_lowers_for_accelerators():
    def everything(Y, scores):
        ranked = precision_at_k(Y, scores, 3), ndcg_at_k(Y, scores, 3)
        return *ranked, hamming_loss(Y, scores), example_f1(Y, scores)

    assert_lowers_for_accelerators(everything, Y, SCORES)


def test_grades_are_not_taken_for_tags():
    scores = [[0.2, 0.9, 0.1, 0.5]]
    assert ndcg_at_k([[3, 1, 0, 2]], scores, 3, graded=False) == pytest.approx(1)
    for grades in [[3, 1, 0, 2]], [[9, 1, 4, 2]]:
        expected = sklearn.metrics.ndcg_score(grades, scores, k=3)
        assert ndcg_at_k(grades, scores, 3, graded=True) == pytest.approx(expected, 1e-6)


def test_a_row_of_sparse_scores():
    truth, scores = map(scipy.sparse.csr_array, ([[1, 0, 1, 0]], [[0.8, 0.6, 0, 0]]))
    assert precision_at_k(truth, scores, 2) == 0.5


@pytest.mark.parametrize("grades", [[[3, 1, 0, 2]], [[0.1, 0.2, 0.0, 0.7]]])
def test_ndcg_uses_grades_unasked(grades):
    scores = [[0.2, 0.9, 0.1, 0.5]]
    assert_close(ndcg_at_k(grades, scores, 3), [sklearn.metrics.ndcg_score(grades, scores, k=3)])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_the_peak_of_an_integer_image_is_that_of_its_type(dtype):
    x, estimate = (np.iinfo(dtype).max * SCORES[1:3]).astype(dtype)
    expected = skimage.metrics.peak_signal_noise_ratio(x, estimate)
    assert_close(psnr(x, estimate), expected)
    assert_close(jax.jit(psnr)(x, estimate), expected)


def test_an_image_of_unknown_range_needs_a_peak():
    x, estimate = 255 * SCORES[1:3]
    for image in x, x.astype(int), SCORES[1] * 2 - 1:
        with pytest.raises(ValueError, match="peak=255"):
            psnr(image, estimate)
    assert np.isnan(jax.jit(psnr)(x, estimate))
    assert_close(psnr(x, estimate, peak=255), psnr(*SCORES[1:3]))


@pytest.mark.parametrize("unit", [1, 1e-60, 1e60])
def test_errors_beyond_float32_are_measured(unit):
    x = unit * (1.7e9 + np.arange(12.0))
    assert relative_error(x, x + unit) == pytest.approx(1 / 1.7e9, 1e-5)
    assert psnr(x / unit, x / unit + 1, peak=10) == pytest.approx(20, 1e-5)


@pytest.mark.parametrize(
    "scores",
    [
        1 - 1e-10 * (1 - np.float64(SCORES)),
        1e-60 * np.float64(SCORES),
        2**40 - np.int64(ORDER.argsort()),
    ],
)
def test_scores_that_would_tie_in_float32_keep_their_order(scores):
    assert_close(ndcg_at_k(Y, scores, 3), ndcg_at_k(Y, SCORES, 3))


def test_soft_labels_or_swapped_arguments_are_no_truth():
    for form in np.asarray, scipy.sparse.csr_array:
        for metric in hamming_loss, lambda *pair: precision_at_k(*pair, 3):
            with pytest.raises(ValueError, match="truth first"):
                metric(form(SCORES), Y)
    with pytest.raises(ValueError, match="truth first"):
        jcs.metrics.label_propensities(SCORES)
    assert np.isnan(precision_at_k(jnp.asarray(SCORES), SCORES, 3)).all()


def test_indices_classes_and_inverse_propensities_are_refused():
    for order in ORDER, jnp.asarray(ORDER):
        with pytest.raises(ValueError, match="argsort"):
            precision_at_k(Y, order, 3)
    with pytest.raises(ValueError, match=r"Ranking\(labels, scores\)"):
        precision_at_k(Y, jcs.Ranking(SCORES, ORDER), 3)
    with pytest.raises(ValueError, match="label 20 is ranked"):
        precision_at_k(Y, jcs.Ranking(ORDER + 9, SCORES), 3)
    for pair in ([0, 1, 2, 1], [0, 2, 1, 1]), (Y, ORDER):
        with pytest.raises(ValueError, match="number of a class"):
            jcs.metrics.micro_f1(*pair)
    with pytest.raises(ValueError, match="inverse"):
        jcs.metrics.propensity_precision_at_k(Y, SCORES, 3, np.linspace(1, 9, 12))


def test_a_ranking_counts_a_label_once_and_keeps_its_order_among_ties():
    truth, ones = [[1, 0, 1, 0]], np.ones((1, 3), np.float32)
    repeated = jcs.Ranking(np.array([[2, 2, 0]]), ones)
    assert precision_at_k(truth, repeated, 2) == 0.5
    assert example_f1(truth, repeated) == 1
    assert precision_at_k(truth, jcs.Ranking(np.array([[3, 1, 0]]), ones), 2) == 0
    assert (
        precision_at_k(truth, jcs.Ranking(jnp.array([[3, 1, 0]]), jnp.array([[1, 1, 2]])), 2) == 0.5
    )


@pytest.mark.parametrize("metric", [jcs.metrics.micro_f1, jcs.metrics.hamming_loss])
def test_numbers_of_classes_in_jax_arrays_give_nan(metric):
    true, predicted = jax.numpy.array([0, 1, 2, 2]), jax.numpy.array([0, 2, 1, 1])
    assert np.isnan(jax.jit(metric)(true, predicted))
    assert np.isfinite(metric(true % 2, predicted % 2))
