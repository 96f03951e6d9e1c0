"""What holds for every format: variations, limits, blocks, and reading what peers write."""

import gzip
import io
import lzma
import os
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import jcs
from jcs._src.io import text
from tests.io.files import SAMPLES, VARIATIONS, X, Y, assert_holds, dense


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("form", SAMPLES)
def test_everyday_variations_read_as_the_clean_file(read, form, variation):
    data = read(VARIATIONS[variation](SAMPLES[form]))
    assert_holds(data, X, Y)
    assert scipy.sparse.issparse(data.X) == scipy.sparse.issparse(data.Y) == (form != "dense")
    if form in ("dense", "sparse"):
        assert data.feature_names == ["café", "colour=red", "colour=deep blue", "colour=grün"]
        assert data.label_names == ["a", "b"]


def written(form, X, Y):
    if form in ("svmlight", "xc"):
        stream = io.BytesIO()
        stream.write(b"%d %d %d\n" % (*X.shape, Y.shape[1]) * (form == "xc"))
        dump_svmlight_file(X, Y, stream, multilabel=True, zero_based=form == "xc")
        return stream.getvalue()
    header = [f"@relation 'r: -C {Y.shape[1]}'"]
    header += [f"@attribute y{j} {{0,1}}" for j in range(Y.shape[1])]
    header += [f"@attribute x{j} real" for j in range(X.shape[1])]
    rows = [[*map(str, y), *map(repr, x)] for x, y in zip(X.tolist(), Y.tolist(), strict=True)]
    if form == "sparse":
        rows = [[f"{j} {v}" for j, v in enumerate(row) if float(v)] for row in rows]
    pattern = "{%s}" if form == "sparse" else "%s"
    return "\n".join([*header, "@data", *(pattern % ",".join(row) for row in rows)])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", SAMPLES)
def test_random_data_is_read_back_exactly_whole_and_in_blocks(write, monkeypatch, form, seed):
    rng = np.random.default_rng(seed)
    n, p, q = rng.integers(2, 12, 3)
    X = rng.standard_normal((n, p)) * 10.0 ** rng.integers(-300, 300, (n, p))
    X, Y = X * (rng.random((n, p)) < 0.2), (rng.random((n, q)) < 0.2).astype(int)
    X[-1, -1] = Y[-1, -1] = Y[-1, 0] = 1  # only the last row need show the widths
    if form in ("svmlight", "xc"):
        X = np.char.mod("%.16g", X).astype(float)  # the digits that scikit-learn writes
    path = write(written(form, X, Y))
    monkeypatch.setattr(text, "CHUNK", int(rng.choice([1, 60, 10**4])))
    assert_holds(jcs.data.read(path), X, Y)
    size = int(rng.integers(1, 6))
    blocks = jcs.data.read_blocks(path, size)
    for start, block in zip(range(0, n, size), blocks, strict=True):
        assert_holds(block, X[start : start + size], Y[start : start + size])


def test_blocks_agree_on_what_only_the_last_row_shows(write, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 1)
    first, last = jcs.data.read_blocks(write("1 1:5\n0.5 0:7\n"), 1)
    assert (dense(first.X).tolist(), first.Y.dtype) == ([[0, 5]], last.Y.dtype)


@pytest.mark.parametrize("form", ["sparse", "svmlight"])
def test_the_memory_of_blocks_is_flat_in_the_length(write, monkeypatch, form):
    def peak(n):
        path = write(written(form, np.full((n, 6), 1 / 3), np.ones((n, 2), int)))
        tracemalloc.start()
        rows = sum(block.X.shape[0] for block in jcs.data.read_blocks(path, 50))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert rows == n
        return size

    monkeypatch.setattr(text, "CHUNK", 2**13)
    assert peak(3000) < 1.5 * peak(300)


def test_a_pipe_is_read_once_and_never_twice():
    def pipe():
        out, into = os.pipe()
        os.write(into, SAMPLES["xc"].encode())
        os.close(into)
        return os.fdopen(out)

    with pipe() as file:
        assert_holds(jcs.data.read(f"/dev/fd/{file.fileno()}"), X, Y)
    with pipe() as file, pytest.raises(jcs.FileError, match="read twice"):
        next(jcs.data.read_blocks(f"/dev/fd/{file.fileno()}", 1))


@pytest.mark.parametrize("packing", ["gzip", "bz2", "xz"])
def test_a_cut_archive_is_refused(refuses, packing):
    refuses(VARIATIONS[packing](SAMPLES["svmlight"])[:-5], 1, "truncated or damaged")


def test_files_of_no_known_format(refuses):
    refuses("", 1, "empty")
    refuses(" \n\n", 1, "empty")
    refuses("1,2,3\n4,5,6\n", 1, "not ARFF, svmlight or XC")
    refuses("age,height\n4,5\n", 1, "'age'")
    refuses(b"MATLAB\n\0\1", 2, "binary")


def test_limits(refuses, write, monkeypatch):
    os.truncate(huge := write("1 1:1\n" * 2**16), text.MAX_TEXT + 1)  # a hole, which takes no disk
    with pytest.raises(jcs.FileError, match="larger than the limit"):
        jcs.data.read(huge)
    monkeypatch.setattr(text, "FREE_GROWTH", 2**16)
    refuses(lzma.compress(b" " * 2**20 + b"\n", preset=0), None, "unpacks to over 500 times")
    monkeypatch.setattr(text, "CHUNK", 10)
    monkeypatch.setattr(text, "MAX_LINE", 100)
    refuses(gzip.compress(b"1 1:1\n" + b"1" * 1000), 2, "longer than the limit")


def test_a_far_error_has_its_own_line_number(refuses, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 100)
    refuses("# c\r\n\r\n" + "1 1:1\r\n" * 200 + "1 1:x\r\n1 1:y", 203, "'1:x'")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"labels": True}, TypeError),
        ({"labels": [1]}, TypeError),
        ({"zero_based": "auto"}, TypeError),
        ({"weighted": "yes"}, TypeError),
        ({"encoding": "ansi-ish"}, ValueError),
        ({"encoding": "hex"}, ValueError),
        ({"ignore": [0]}, TypeError),
        ({"like": "train.arff"}, TypeError),
        ({"n_features": 2.5}, TypeError),
        ({"n_labels": -1}, ValueError),
        ({"n_features": 2**31}, ValueError),
        ({"n_features": 3, "like": jcs.data.Dataset(np.eye(2), np.ones(2))}, ValueError),
        ({"rows": 0}, ValueError),
    ],
)
def test_bad_options_raise_at_once(options, error):
    with pytest.raises(error, match=next(iter(options))):
        jcs.data.read_blocks("absent", **{"rows": 1} | options)


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "loader"),
    [
        ("1,2,3\n4,5,6\n", r"pandas.read_csv\('.*data', header=None\)"),
        ("[1, 2]\n[3, 4]\n", "read_json.*lines=True"),
        ('when,what\n2020-01-01 12:30,"a, b"\n'.encode("utf-16"), r"read_csv\('.*data'\)"),
        (gzip.compress(b"a;b\n1,5;2\n"), "read_csv.*sep=';'"),
        ("a\tb\n1\t2\n", r"read_csv.*sep='\\t'"),
        ("1 2 3\n4 5 6\n", r"read_csv.*\\s"),
        ('{"x": [1], "tags": ["a"]}\n{"x": [2], "tags": []}\n', "read_json.*lines=True"),
        ('[{"x": 1}]', r"read_json\('.*data'\)"),
        (saved(scipy.io.savemat, {"X": np.eye(2)}), "scipy.io.loadmat"),
        (saved(scipy.io.mmwrite, scipy.sparse.eye_array(2)), "scipy.io.mmread"),
        (saved(np.savez, X=np.eye(2)), "numpy.load"),
    ],
    ids=range(11),
)
def test_a_foreign_format_is_named_with_the_line_that_loads_it(write, content, loader):
    path = write(content)
    for read in jcs.data.read, lambda path: next(jcs.data.read_blocks(path, 1)):
        with pytest.raises(jcs.FileError, match=f"It looks like .*{loader}"):
            read(path)


@pytest.mark.parametrize("content", ["1,2\n1,2\n1,2 1:x\n", SAMPLES["dense"] + "1,2,3\n" * 30])
def test_a_fault_in_a_known_format_is_not_blamed_on_the_format(read, content):
    with pytest.raises(jcs.FileError) as caught:
        read(content)
    assert "looks like" not in str(caught.value)
