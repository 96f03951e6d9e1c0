"""Features in one file, and labels in another."""

import io

import numpy as np
import pytest
import scipy.sparse

import jcs
from tests.io.files import assert_holds

X, Y = [[1, 0, 0, 2.5], [0, 0, 0, 0], [0, 0, 1, 0]], [[0, 1], [1, 1], [0, 0]]


def text(matrix):
    rows = [" ".join(f"{j}:{x}" for j, x in enumerate(row) if x) for row in matrix]
    return "{} {}\n".format(*np.shape(matrix)) + "".join(f"{row}\n" for row in rows)


def npz(matrix, form=scipy.sparse.csr_matrix):
    scipy.sparse.save_npz(stream := io.BytesIO(), form(np.float32(matrix)))
    return stream.getvalue()


def npy(matrix):
    np.save(stream := io.BytesIO(), np.array(matrix))
    return stream.getvalue()


@pytest.mark.parametrize("second", [text, npz, npy, lambda Y: npz(Y, scipy.sparse.csc_array)])
@pytest.mark.parametrize("first", [text, npz, npy])
def test_a_pair_is_read_whole_and_in_blocks(write, first, second):
    path, labels = write(first(X)), write(second(Y), "labels")
    train = jcs.data.read(path, labels=str(labels))
    assert_holds(train, X, Y)
    head, tail = jcs.data.read_blocks(path, 2, labels=labels, like=train)
    assert_holds(head, X[:2], Y[:2])
    assert_holds(tail, X[2:], Y[2:])
    assert_holds(jcs.data.read(path, like=train), X, [[]] * 3)


@pytest.mark.parametrize("form", [text, npz])
def test_widths_follow_like(read, write, form):
    train = read(form(X), labels=write(form(Y), "labels"))
    test = read(form([[3]]), labels=write(form([[1]]), "labels"), like=train)
    assert_holds(test, [[3, 0, 0, 0]], [[1, 0]])
    with pytest.raises(jcs.FileError, match="labels: it has 3 labels, but 2"):
        read(form([[3]]), labels=write(form([[1, 0, 1]]), "labels"), like=train)


def test_a_vector_gives_one_label_a_row(read, write):
    assert read(npz(X), labels=write(npy([7, 2, 7]), "labels")).y.tolist() == [7, 2, 7]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (text(X), text(Y[:2]), "not a pair"),
        (npz(X[:2]), npz(Y), "not a pair"),
        ("0 1:1\n", text(Y[:1]), "labels of its own"),
        (text(X), "0 1:1\n" * 3, "must start with its rows and columns"),
        (text(X), "a,b\n0,1\n", "CSV"),
        (npz(X)[:-9], npz(Y), "damaged"),
        (npy(X)[:-9], npz(Y), "damaged"),
        (npy([[None]]), npz(Y), "not of numbers"),
        (npy([[1j]]), npz(Y), "complex128"),
        (npy([1, 2, 3]), npz(Y), "features are a matrix"),
    ],
    ids=range(10),
)
def test_bad_pairs(write, first, second, cause):
    path, labels = write(first), write(second, "labels")
    with pytest.raises(jcs.FileError, match=cause):
        jcs.data.read(path, labels=labels)
    with pytest.raises(jcs.FileError, match=cause):
        list(jcs.data.read_blocks(path, 1, labels=labels))


def test_an_index_outside_the_matrix_is_refused(refuses):
    parts = dict(format="csr", shape=(1, 2), data=[1.0], indices=[9], indptr=[0, 1])
    np.savez(stream := io.BytesIO(), **parts)
    refuses(stream.getvalue(), None, "damaged")
