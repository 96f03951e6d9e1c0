"""The svmlight and Extreme Classification formats."""

import numpy as np
import pytest

import jcs
from jcs._src.io import text
from tests.io.files import assert_holds, dense


@pytest.mark.parametrize(
    ("content", "options", "X", "Y"),
    [
        ("3 3 2\n0,1 0:1\n 1:2\n1 2:3\n", {}, np.diag([1, 2, 3]), [[1, 1], [0, 0], [0, 1]]),
        ("2 3 2\n0 1:5\n1 2:7\n", {}, [[0, 5, 0], [0, 0, 7]], [[1, 0], [0, 1]]),
        ("1 3:7 1:5\n", {}, [[5, 0, 7]], [1]),
        ("# c\n2 qid:5000000000 1:0.5 3:2 # 4:9\n", {}, [[0.5, 0, 2]], [2]),
        ("+1 1:5\n-1 0:7\n", {}, [[0, 5], [7, 0]], [1, -1]),
        ("1 1:5\n", {"zero_based": True, "n_features": 3}, [[0, 5, 0]], [1]),
        ("1 1:5\n", {"n_labels": 3}, [[5]], [[0, 1, 0]]),
        ("2, 0,2 1:5\n1\n", {}, [[5], [0]], [[1, 0, 1], [0, 1, 0]]),
        ("1.5 1:nan 2:-inf 3:0\n", {}, [[np.nan, -np.inf, 0]], [1.5]),
        ("1:5\n", {}, [[5]], np.empty((1, 0))),
        ("3 1 1\n\n0 0:1\n \n\n", {}, [[0], [1], [0]], [[0], [1], [0]]),
        ("1 1 1\n0 1:5\n", {"zero_based": False, "n_labels": 2}, [[5]], [[1, 0]]),
    ],
)
def test_reads(read, content, options, X, Y):
    assert_holds(read(content, **options), X, Y)


def test_nothing_is_rounded(read):
    data = read(f"{2**62 + 1} 1:{2**40 + 1} 2:1e-300\n")
    assert (data.Y.tolist(), data.X.data.tolist()) == ([2**62 + 1], [2**40 + 1, 1e-300])


def test_huge_widths_allocate_nothing(read):
    data = read("1 2000000000 2000000000\n1999999999 1999999999:1\n")
    assert data.X.shape == data.Y.shape == (1, 2 * 10**9)


def test_like_carries_widths_base_and_the_kind_of_label(read, refuses):
    train = read("0,2 0:1 2:1\n")
    assert_holds(read("1 1:5\n", like=train), [[0, 5, 0]], [[0, 1, 0]])
    refuses("1 3:5\n", 1, "larger n_features", like=train)
    refuses("3 1:5\n", 1, "larger n_labels", like=train)
    train = read("7 2:1\n")
    assert_holds(read("7 1:5\n1:6\n", like=train), [[5, 0], [6, 0]], [7, np.nan])
    refuses("7 1:1\n7 0:5\n", 2, "zero_based=True", like=train)
    refuses("0,1 1:5\n", 1, "several labels", like=train)
    refuses("1 2 1\n0 1:5\n", 1, "multi-label", like=train)


@pytest.mark.parametrize(
    "entry", ["2", "2:", ":2", "2:3:4", "2.5:1", "2:1,5", "2:1_0", "x:1", "qid:1", "2:0x1"]
)
def test_malformed_entries(refuses, entry):
    refuses(f"1 1:1\n1 1:1 {entry} 9:1\n", 2, f"expected index:value, but found '{entry}'")


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("1 2:1 1:1 2:3\n", 1, "index 2 occurs twice"),
        ("1 -1:1\n", 1, "outside"),
        ("1 4294967297:1\n", 1, "outside"),
        ("1 1:1e999\n", 1, "too large"),
        ("1 2 1:1\n", 1, "'1 2'"),
        ("1,,2 1:1\n", 1, "numeric label"),
        ("cat 1:1\n", 1, "'cat'"),
        ("1 1:1\n-1 1:1\n 2:1\n", 2, "read as multi-label"),
        ("0.5,1 1:1\n", 1, "not an integer"),
        ("nan,1 1:1\n", 1, "not an integer"),
        ("-inf,1e300 1:1\n", 1, "not an integer"),
        (f"{2**64 + 1} 1:1\n", 1, "rounded"),
        (f"0.5 1:1\n{2**60 + 1} 1:1\n", 2, "rounded"),
        ("# nothing\n", 1, "no rows"),
        ("1000000000000 1 1\n0 0:1\n", 2, "truncated"),
        ("1 1 1\n0 0:1\n0 0:1\n", 3, "gives 1 rows, but the file has 2"),
        ("1 1000000000000 1\n0 0:1\n", 1, "at most"),
        ("1 1 1\n0 1:1\n", 2, "past 1 features"),
        ("1 1 1\n1 0:1\n", 2, "past 1 labels"),
        ("3 1 1\n\n0 0:1\n\n0 0:1\n", 1, "blank lines"),
    ],
)
def test_errors(refuses, content, line, cause):
    refuses(content, line, cause)


def test_labels_is_not_ignored(refuses):
    refuses("1 1:1\n", None, "labels= is for ARFF", labels=2)


WEIGHTED = "0:1 2:0.5\n1:3 3:4\n0:2 2:7\n"


@pytest.mark.parametrize(
    ("content", "options", "Y"),
    [
        (WEIGHTED, {"weighted": True}, [0, 1, 0]),
        ("-1 2:0.5\n\n2.5:3 qid:1 3:4\n+1:2 2:7\n", {"weighted": True}, [-1, 2.5, 1]),
        ("0, 1:1 2:0.5\n1:3 3:4\n0:2 2:7\n", {"weighted": True}, [[1, 1], [0, 1], [1, 0]]),
        ("0 2:0.5\n1 cost:3 3:4\n0 qid:1 cost:2 2:7\n", {}, [0, 1, 0]),
    ],
)
def test_row_weights(read, content, options, Y):
    data = read(content, **options)
    assert_holds(data, [[0, 0.5, 0], [0, 0, 4], [0, 7, 0]], Y)
    assert data.sample_weight.tolist() == [1, 3, 2]


def test_weights_are_not_taken_for_features_in_silence(read, refuses):
    refuses(WEIGHTED, None, "has no labels.*weighted=True")
    refuses("1:2 2:1\n", None, "has no labels", like=read(WEIGHTED, weighted=True))
    refuses("-1:2 1:5\n", 1, "outside.*weighted=True")
    refuses("1:2 1:5\n", 1, "twice.*weighted=True")
    refuses("1:x 1:5\n", 1, "row weight", weighted=True)
    refuses("2:3 5:1\n4:2 6:1\n", None, "has no labels.*weighted=True")
    assert read(WEIGHTED, weighted=False).X.toarray()[0].tolist() == [1, 0, 0.5, 0]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1 4:1\n2:3 5:1\n", {}),
        ("1 4:1\n2:1 5:1\n", {}),
        (" 1 4:1\n 2:3 5:1\n", {}),
        ("0,1 4:1\n2:3 5:1\n", {}),
        ("1 4:1\n2:3 5:1\n", {"n_labels": 3}),
        ("1 4:1\n2:3 5:1\n", {"like": jcs.data.Dataset(np.eye(2, 5), np.array([1, 2]))}),
        ("1 4:1\n-1:3 5:1\n", {}),
        ("1 4:1\n0,2:3 5:1\n", {}),
    ],
)
def test_a_weight_on_some_rows_does_not_cost_them_their_labels(read, refuses, content, options):
    refuses(content, 2, "weighted=True", **options)
    data = read(content, weighted=True, **options)
    assert dense(data.X).tolist() == [[0, 0, 0, 1, 0], [0, 0, 0, 0, 1]]


@pytest.mark.parametrize(
    "content",
    [
        "1 4:1\n 2:3 5:1\n",
        "1 4:1\n2:-3 5:1\n",
        "0,1 4:1\n1:1 5:1\n",
        "0,1 4:1\n3:2 5:1\n",
        "4:1\n2:1 5:1\n",
        " 4:2\n 2:3 5:1\n",
    ],
)
def test_a_row_that_plainly_has_no_label_raises_no_question(read, content):
    data = read(content)
    assert (data.X[[1]].nnz, data.Y[[1]].nnz) == (2, 0)


@pytest.mark.parametrize("chunk", [1, 100])
@pytest.mark.parametrize(
    ("content", "entries"),
    [
        ("1:1\n\n3:1\n", [1, 0, 1]),
        ("\n# a comment is no row\n\n1:1\n \n", [0, 0, 1, 0]),
        ("1:1\n3:1\n\n  \n", [1, 1]),
        (" \n0,1 1:1\n \n1 3:1\n", [0, 1, 0, 1]),
        ("\n0,1 1:1\n\n1 3:1\n", [1, 1]),
        ("0 1:1\n \n1 3:1\n", [1, 1]),
    ],
)
def test_an_empty_document_keeps_its_row(write, monkeypatch, chunk, content, entries):
    monkeypatch.setattr(text, "CHUNK", chunk)
    path = write(content)
    assert np.diff(jcs.data.read(path).X.indptr).tolist() == entries
    assert [block.X.nnz for block in jcs.data.read_blocks(path, 1)] == entries
