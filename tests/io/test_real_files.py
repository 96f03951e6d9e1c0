"""Published data sets read with their published shapes and label densities."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_svmlight_file

import jcs

MULTI_LABEL = [
    ("delicious/delicious-train.arff.gz", 12920, 500, 983, 19.047, 10),
    ("delicious/delicious-test.arff.gz", 3185, 500, 983, 18.910, 4),
    ("corel5k/Corel5k-train-sparse.arff.gz", 4500, 499, 374, 3.522, 0),
    ("corel5k/Corel5k-test-sparse.arff.gz", 500, 499, 374, 3.526, 0),
    ("bibtex/bibtex-train.arff.gz", 4880, 1836, 159, 2.380, 0),
    ("bibtex/bibtex-test.arff.gz", 2515, 1836, 159, 2.444, 0),
    ("rcv1subset1/rcv1sub1.converted.txt.gz", 6000, 47236, 101, 2.880, 0),
    ("stackex_chess/stackex_chess.converted.txt.gz", 1675, 585, 227, 2.411, 3),
    ("formats/mulan_dense/emotions.arff", 593, 72, 6, 1.868, 0),
    # 19 attributes, of which four are one-hot, with 6, 4, 10 and 8 values
    ("formats/mulan_dense/flags.arff", 194, 15 + 28, 7, 3.392, 0),
    ("formats/meka/Music.arff", 592, 71, 6, 1.870, 0),
    ("formats/xc/bibtex_test.txt.gz", 2515, 1836, 159, 2.417, 0),
    ("formats/libsvm_multilabel/yeast_test.txt.gz", 917, 103, 14, 4.252, 0),
]


@pytest.mark.parametrize(("file", "n", "p", "q", "density", "unlabelled"), MULTI_LABEL)
def test_multi_label_sets(data_folder, file, n, p, q, density, unlabelled):
    data = jcs.data.read(data_folder / file)
    assert (data.X.shape, data.Y.shape) == ((n, p), (n, q))
    assert scipy.sparse.issparse(data.X) == file.endswith(".gz")
    counts = data.Y.sum(axis=1)
    assert counts.mean() == pytest.approx(density, abs=6e-4)
    assert (counts == 0).sum() == unlabelled


@pytest.mark.parametrize(
    ("file", "shape"),
    [
        ("reuters_acq/small_train.dat.gz", (2000, 9947)),
        ("reuters_acq/small_test.dat.gz", (600, 9930)),
        ("abalone/abalone.trn.bz2", (4177, 8)),
    ],
)
def test_svmlight_equals_scikit_learn(data_folder, file, shape):
    data = jcs.data.read(data_folder / file)
    X, y = load_svmlight_file(data_folder / file)
    assert data.X.shape == shape
    assert (scipy.sparse.csr_array(X) != data.X).nnz == 0
    np.testing.assert_array_equal(data.Y, y)


def test_dense_arff_equals_numpy(data_folder):
    path = data_folder / "atp1d/atp1d.arff.gz"
    data = jcs.data.read(path, labels=-6)
    assert (data.X.shape, data.Y.shape) == ((337, 411), (337, 6))
    table = np.loadtxt(path, delimiter=",", comments=["@", "%"])
    np.testing.assert_array_equal(np.hstack([data.X, data.Y]), table)


def test_citeulike_equals_its_copy_in_the_xc_format(data_folder):
    fetched = jcs.data.fetch("citeulike8k", split="test")
    copy = jcs.data.read(data_folder / "citeulike/citeulike8k-test.converted.txt.gz")
    assert (fetched.X != copy.X).nnz == (fetched.Y != copy.Y).nnz == 0
    names = (data_folder / "citeulike/citeulike8k.label_names.txt").read_text().splitlines()
    assert fetched.label_names == names
    whole = jcs.data.fetch("citeulike")
    assert whole.Y.shape == (25975, 52946) and whole.Y.sum() / 25975 == pytest.approx(11.197, 1e-4)
