"""The command on class columns, row weights and pairs of files."""

import json

import jax
import numpy as np
import pytest
import scipy.sparse

import jcs
from jcs._src.cli import parsers
from jcs._src.cli.task import read_task
from tests.cli.support import report, run

# The fits all have 60 rows, 7 features and 6 labels, so that they share their programs.
CLASSES = np.arange(60) % 6
X = 3 * np.eye(7)[CLASSES]
SETTINGS = "--features", "unit", "--l2", 1, "--quiet"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first_predictions(capsys, *arguments):
    return run(capsys, "predict", "model", *arguments, "--k", 1)[1].split()[:6]


def test_a_class_column_and_ignored_columns(capsys, tmp_path):
    names = ["id real", *(f"x{j} real" for j in range(7)), "kind {unused,a,b,c,d,e,f}"]
    rows = [f"{i},{','.join(map(str, X[i]))},{'abcdef'[i % 6]}" for i in range(60)]
    header = [f"@attribute {name}" for name in [*names, "note string"]]
    (tmp_path / "train").write_text("\n".join([*header, "@data", *(f"{r},'a b'" for r in rows)]))
    fit = "fit", "train", "--out", "model", "--labels", "kind", *SETTINGS
    assert "leave it out with --ignore." in run(capsys, *fit)[2]
    assert report(capsys, *fit, "--ignore", "id", "--ignore", "note")["data"]["labels"] == 6
    assert first_predictions(capsys, "train") == list("abcdef")


def test_row_weights(capsys, tmp_path):
    rows = [f"{j}:{j + 1} {j + 1}:3 7:0\n" for j in CLASSES]
    (tmp_path / "train").write_text("".join(rows))
    fit = "fit", "train", "--out", "model", *SETTINGS
    assert "pass --weighted." in run(capsys, *fit)[2]
    assert run(capsys, *fit, "--weighted")[0] == 0
    assert "--no-weighted" in run(capsys, "predict", "model", "train")[2]
    assert first_predictions(capsys, "train", "--weighted") == list("012345")


def test_a_pair_of_files(capsys):
    for name, matrix in ("X", X), ("Y", np.eye(6)[CLASSES]):
        scipy.sparse.save_npz(name, scipy.sparse.csr_array(matrix))
    fit = "fit", "X.npz", "--labels", "Y.npz", *SETTINGS, "--out"
    assert "replace an input" in run(capsys, *fit, "Y.npz")[2]
    assert run(capsys, *fit, "model")[0] == 0
    assert first_predictions(capsys, "X.npz") == list("012345")
    assert "with --labels" in run(capsys, "evaluate", "model", "X.npz")[2]
    assert "with --test-labels" in run(capsys, "X.npz", "X.npz", "--labels", "Y.npz")[2]


def test_weights_that_cancel_get_the_bits_that_they_need(capsys):
    shared = 1000 * np.random.default_rng(0).standard_normal((60, 1))
    np.save("X", X + shared), np.save("y", CLASSES)
    flags = "--labels", "y.npy", "--features", "raw", "--l2", 1, "--out", "model"
    found = report(capsys, "fit", "X.npy", *flags)
    assert found["settings"]["bits"] == 32 and "8 bits were too few" in found["notes"][-1]
    assert first_predictions(capsys, "X.npy") == list("012345")


def task(*arguments):
    return read_task(parsers.comparison().parse_args(arguments))


def test_the_comparison_takes_two_pairs():
    np.save("X", X), np.save("y", CLASSES), np.save("z", 5 - CLASSES)
    found = task("X.npy", "X.npy", "--labels", "y.npy", "--test-labels", "z.npy")
    assert found.Y_train.indices.tolist() == (5 - found.Y_test.indices).tolist() == [*CLASSES]


@pytest.mark.parametrize("kind", ["{4,7}", "integer"])
def test_a_named_column_of_two_classes_gives_two_labels(tmp_path, kind):
    (tmp_path / "two").write_text(f"@attribute x real\n@attribute y {kind}\n@data\n1,7\n2,4")
    assert task("two", "two", "--labels", "y").Y_test.toarray().tolist() == [[0, 1], [1, 0]]


def test_a_tagger_from_python_meets_a_file_by_names_and_numbers(capsys, tmp_path):
    def precision(Y, text, **names):
        given = {"k": 6, "l2": 1, "features": "unit"}
        jcs.save("model", jcs.fit_tagger(jax.random.key(0), X, Y, **given, **names))
        (tmp_path / "test").write_text(text)
        code, out, err = run(capsys, "evaluate", "model", "test", "--first-index", 0, "--json")
        return err if code else json.loads(out)["precision"]["1"]

    tags, numbers = [["abcdef"[i]] for i in CLASSES], [3, 7, 20, 21, 22, 99]
    header = "".join(f"@attribute {name} real\n" for name in [*"fedcba", *"zyxwvut"])
    arff = f"@relation 'r: -C 6'\n{header}@data\n{{0 1, 7 3}}\n{{5 1, 12 3}}"
    assert precision(tags, arff, feature_names=[*"tuvwxyz"]) == 1
    assert "lacks the model's feature 's'" in precision(tags, arff, feature_names=[*"suvwxyz"])
    assert precision(np.eye(6)[CLASSES], "20 2:3\n3 0:3", label_names=numbers) == 1
    assert precision([[numbers[i]] for i in CLASSES], "2 7 100\n20,5 2:3\n3 0:3") == 1
    assert "none of the model's labels" in precision(tags, "0,1 0:3")
