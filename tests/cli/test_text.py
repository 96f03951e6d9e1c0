"""The command on raw text."""

import json
import select
import subprocess
import sys

import jax
import numpy as np
import pytest

import jcs
from jcs._src.cli import main
from tests.cli.support import report, run
from tests.tagging.corpus import corpus

TEXTS, TAGS = corpus(600)
NEW = ["a3 b3 c3", "", "unheard of", "A7, b7 and c7; a9 b9 c9"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")
    labels = ("".join(f"__label__{tag} " for tag in row) for row in TAGS)
    (folder / "train").write_text("\n".join(map(str.__add__, labels, TEXTS)))
    (folder / "new").write_text("\n".join(NEW) + "\n")
    assert main(["fit", str(folder / "train"), "--out", str(folder / "model"), "--seed", "3"]) == 0
    return folder


def test_the_shell_and_python_fit_and_predict_alike(capsys, folder):
    own, loaded = jcs.fit_tagger(jax.random.key(3), TEXTS, TAGS), jcs.load(folder / "model")
    np.testing.assert_array_equal(own.rank(NEW, 5), loaded.rank(NEW, 5))
    jcs.save(folder / "own", own)
    arguments = "predict", folder / "own", folder / "new"
    rows = [json.loads(line) for line in run(capsys, *arguments, "--json")[1].splitlines()]
    assert [row["labels"] for row in rows] == own.rank(NEW, 5).labels.tolist()
    np.testing.assert_allclose([row["scores"] for row in rows], own.rank(NEW, 5).scores, 1e-5)
    sets = [line.split() for line in run(capsys, *arguments, "--sets")[1].split("\n")[:-1]]
    assert sets == own.predict(NEW) and sorted(sets[3]) == ["tag7", "tag9"]


def test_standard_input_is_tagged_line_by_line_without_importing_jax(folder):
    command = sys.executable, "-X", "importtime", "-m", "jcs", "predict", folder / "model", "--k=1"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with open(folder / "log", "w") as log, subprocess.Popen(command, stderr=log, **pipes) as child:
        for line, tag in ("a3 b3", b"tag3"), ("", b"tag0"), ("café c4 a4", b"tag4"):
            child.stdin.write(f"{line}\n".encode())
            assert select.select([child.stdout], [], [], 60)[0]
            assert child.stdout.readline().strip() == tag
    assert " numpy\n" in (imports := (folder / "log").read_text()) and " jax" not in imports


def test_evaluate_counts_new_tags_as_missed_and_needs_some(capsys, folder, tmp_path):
    (path := tmp_path / "test").write_text("__label__tag3 __label__new a3 b3 c3\n\n")
    found = report(capsys, "evaluate", folder / "model", path)
    assert (found["rows"], found["recall"]["5"], found["micro_f1"]) == (1, 0.5, 2 / 3)
    assert "it has no labels" in run(capsys, "evaluate", folder / "model", folder / "new")[2]


@pytest.mark.slow
def test_the_file_behind_standard_input_is_not_replaced(folder):
    command = sys.executable, "-m", "jcs", "fit", "-", "--out", folder / "train"
    with open(folder / "train") as file:
        assert (
            b"replace an input" in subprocess.run(command, stdin=file, capture_output=True).stderr
        )


@pytest.mark.slow
def test_the_comparison_takes_text(capsys, folder):
    assert report(capsys, folder / "train")["one_against_all"]["precision"]["1"] > 0.6


@pytest.mark.slow
def test_a_script_that_is_called_jcs_has_the_whole_library(tmp_path):
    (tmp_path / "jcs").write_text("import jcs\nprint(jcs.omp.__name__, jcs.data.read.__name__)")
    assert subprocess.check_output([sys.executable, tmp_path / "jcs"]) == b"omp read\n"
