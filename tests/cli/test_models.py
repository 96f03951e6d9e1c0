"""`jcs fit`, `jcs predict` and `jcs evaluate`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import jcs
from jcs._src.cli import main
from jcs._src.cli.printing import as_cell
from tests.cli.support import report, run
from tests.support import assert_close

NAMES = ["tab\there", 'quo"te', "back\\slash", "\x1b[31mred", "naïve 猫", "plain"]
ROWS = "".join(f"{i % 6} {i % 6}:3 6:1\n" for i in range(60))
GOLDEN = Path(__file__).parents[1] / "golden/command/model.npz"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a file in which feature j marks label j, and its model."""
    folder = tmp_path_factory.mktemp("models")
    (folder / "train").write_text("60 7 6\n" + ROWS)
    (folder / "names").write_text("\n".join(NAMES) + "\n", encoding="utf-8")
    flags = ["--out", folder / "model", "--label-names", folder / "names"]
    assert main(["fit", str(folder / "train"), *map(str, flags)]) == 0
    return folder


def test_one_file_gives_an_estimate_and_flags_that_repeat_the_choice(capsys, folder):
    code, out, progress = run(capsys, "fit", folder / "train")
    assert code == 0 and "12 held-out rows: P@1 1.000" in out and "l2=" in progress
    flags = out.partition("Settings: ")[2].splitlines()[0].split()
    _, again, progress = run(capsys, "fit", folder / "train", *flags)
    assert again == out and "--code none" in out and progress.count("P@1") == 1


@pytest.mark.parametrize("is_golden", [False, True])
def test_names_are_escaped_in_text_and_whole_in_json(capsys, folder, is_golden):
    arguments = "predict", GOLDEN if is_golden else folder / "model", folder / "train", "--k", 2
    rows = [json.loads(line) for line in run(capsys, *arguments, "--json")[1].splitlines()]
    assert [row["labels"][0] for row in rows] == [i % 6 for i in range(60)]
    assert [row["names"][0] for row in rows[:6]] == NAMES
    assert all(row["scores"][0] > row["scores"][1] for row in rows)
    lines = [line.split("\t") for line in run(capsys, *arguments)[1].splitlines()]
    assert {len(line) for line in lines} == {2}
    escaped = [r"tab\there", 'quo"te', r"back\\slash", r"\x1b[31mred", "naïve 猫", "plain"]
    assert [line[0] for line in lines[:6]] == escaped


def test_a_name_is_no_formula_and_keeps_its_spaces():
    for name in "-1", "+7", "-survey", "@home", "a=b", "東京\u3000タワー", "می\u200cشود":
        assert as_cell(name) == name
    for name in "=1+1", "@SUM(A1)", "-2+cmd|x":
        assert (
            as_cell(name).startswith("\\x")
            and as_cell(name).encode().decode("unicode_escape") == name
        )


@pytest.mark.parametrize("content", ["1:1\n\n3:1\n", "1 1:1\r\n\r\n3 3:1\r\n\r\n"])
def test_an_empty_document_gets_its_line(capsys, folder, tmp_path, content):
    (tmp_path / "rows").write_bytes(content.encode())
    out = run(capsys, "predict", folder / "model", tmp_path / "rows", "--json")[1]
    first, _, third = (json.loads(line)["labels"][0] for line in out.splitlines())
    assert (first, third) == (1, 3)


def test_every_form_takes_an_encoding(capsys, folder, tmp_path):
    rows, names, model = (tmp_path / name for name in ("rows", "names", "model"))
    rows.write_text((folder / "train").read_text(), encoding="cp037")
    names.write_text("naïve \n£5\nc\nd\ne\nf\n\n", encoding="cp037")
    flag = "--encoding", "cp037"
    assert run(capsys, "fit", rows, "--out", model, "--label-names", names, *flag)[0] == 0
    assert run(capsys, "predict", model, rows, "--k", 1, *flag)[1].startswith("naïve\n£5\n")
    assert_refused(capsys, "with --encoding", "evaluate", model, rows, "--encoding", "utf-8")
    assert_refused(capsys, "with --encoding", folder / "train", rows, "--encoding", "ascii")
    assert run(capsys, "fit", rows, "--encoding", "klingon")[0] == 2


def test_rows_need_no_labels_and_unseen_labels_count_as_missed(capsys, folder, tmp_path):
    path = tmp_path / "rows"
    path.write_text("5:1\n1:9\n")
    assert run(capsys, "predict", folder / "model", path, "--k", 1)[1] == 'plain\nquo"te\n'
    path.write_text("5,6 5:1\n1 1:9\n")
    found = report(capsys, "evaluate", folder / "model", path, "--k", 9)
    assert found["precision"] == pytest.approx({"1": 1, "3": 1 / 3, "9": 1 / 9})
    assert found["recall"]["9"] == 0.75 and "lacks 1 " in found["notes"][0]


def test_classes_keep_their_values(capsys, tmp_path):
    (path := tmp_path / "two").write_text("-1 1:1.5\n+7 2:1\n" * 2)
    assert run(capsys, "fit", path, "--out", tmp_path / "model")[0] == 0
    assert run(capsys, "predict", tmp_path / "model", path, "--k", 1)[1] == "-1\n7\n" * 2
    assert report(capsys, "evaluate", tmp_path / "model", path)["precision"]["1"] == 1


def test_arff_with_weights_and_features_far_from_the_origin(capsys, tmp_path):
    features = "".join(f"@attribute x{j} numeric\n" for j in range(2))
    rows = ["1,0,100.5,100", "0,1,100,100.5", "0,1,100.5,100,{0}", "1,0,100,100.5,{0}"] * 10
    train, model, new = (tmp_path / name for name in ("train", "model", "new"))
    labels = "@relation 'r: -C 2'\n@attribute a numeric\n@attribute b numeric\n"
    train.write_text(f"{labels}{features}@data\n" + "\n".join(rows))
    assert report(capsys, "fit", train, "--out", model, "--bits", 2)["precision"]["1"] == 1
    assert report(capsys, "evaluate", model, train)["precision"]["1"] == 1
    assert report(capsys, train, "--raw")["one_against_all"]["precision"]["1"] == 1
    new.write_text(f"@relation r\n{features}@data\n100,100.5")
    assert run(capsys, "predict", model, new, "--k", 1)[1] == "b\n"
    new.write_text("0 1:100.5 2:100")
    assert_refused(capsys, "Say which with --first-index", "predict", model, new)
    assert run(capsys, "predict", model, new, "--k", 1, "--first-index", 1)[1] == "a\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v3_amp", "v3_principal", "v3_classes", "v4_omp"])
def test_a_model_of_an_earlier_format_is_a_tagger_that_ranks_as_it_did(capsys, tmp_path, name):
    recorded = json.loads(GOLDEN.with_name(f"{name}.json").read_text())
    path, rows = GOLDEN.with_name(recorded["file"]), recorded["rows"]
    jcs.save(tmp_path / "again", tagger := jcs.load(GOLDEN.with_name(f"{name}.npz")))
    X = jcs.data.read(path).X
    labels, scores = tagger.rank(X, 2)
    assert labels[:12].tolist() == [row["labels"] for row in rows]
    assert_close(scores[:12], [row["scores"] for row in rows], 1e-4)
    lines = run(capsys, "predict", tmp_path / "again", path, "--k", 2)[1].splitlines()
    assert [line.split("\t") for line in lines[:12]] == [row["names"] for row in rows]


def assert_refused(capsys, cause, *arguments):
    code, out, err = run(capsys, *arguments)
    assert code == 1 and not out and err.count("\n") == 1 and cause in err, err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 6 6\n0 0:1\n", "it has 6 features, but the model was fitted on 7"),
        ("1 8 6\n0 0:1\n", "it has 8 features"),
        ("0 9:1\n", "it has 10 features"),
        ("1 7 5\n0 0:1\n", "it has 5 labels"),
        (
            "@relation 'r: -C 1'\n@attribute y numeric\n@attribute x numeric\n@data\n1,1",
            "1 features",
        ),
        ("0 0:nan\n", "missing"),
        ("0 0:-1\n", "negative"),
    ],
)
def test_a_file_that_does_not_suit_the_model_gets_one_line(
    capsys, folder, tmp_path, content, cause
):
    (tmp_path / "other").write_text(content)
    assert_refused(capsys, cause, "evaluate", folder / "model", tmp_path / "other")


def test_a_damaged_or_foreign_model_gets_one_line(capsys, folder, tmp_path):
    whole, path = (folder / "model").read_bytes(), tmp_path / "model"
    for content in b"", whole[:-40], whole[:99] + b"??" + whole[101:]:
        path.write_bytes(content)
        assert_refused(capsys, "damaged", "predict", path, folder / "train")
    jcs.save(path, {"model": 3})
    assert_refused(capsys, "jcs.load", "predict", path, folder / "train")


def test_fit_refuses_at_once_what_it_could_not_finish(capsys, folder):
    fit = "fit", folder / "train"
    assert_refused(capsys, "does not exist", *fit, "--out", folder / "absent/model")
    assert_refused(capsys, "replace an input", *fit, "--out", folder / "train")
    (folder / "keep").touch(0o444)
    assert_refused(capsys, "read-only", "fit", folder / "absent", "--out", folder / "keep")
    assert_refused(capsys, r"labels=1/\x1b: No such", "fit", folder / "labels=1/\x1b")
    assert_refused(capsys, "61 lines, but there are 6", *fit, "--label-names", folder / "train")
    assert_refused(capsys, "only 8 rows", *fit, "--m", 9)


@pytest.mark.slow
def test_a_kill_while_saving_leaves_the_earlier_model_whole(folder):
    script = """import os, sys, numpy.lib.format
numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), 9)
from jcs._src.cli import main
main(sys.argv[1:])"""
    before = (folder / "model").read_bytes()
    flags = ["fit", folder / "train", "--out", folder / "model", "--l2", "9"]
    assert subprocess.run([sys.executable, "-c", script, *flags]).returncode == -9
    assert (folder / "model").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("stem", ["delicious/delicious", "bibtex/bibtex", "corel5k/Corel5k"])
@pytest.mark.one_in(3)
def test_the_defaults_are_within_a_point_of_one_against_all(capsys, data_folder, tmp_path, stem):
    train, test = (next(data_folder.glob(f"{stem}-{part}*.arff.gz")) for part in ("train", "test"))
    report(capsys, "fit", train, "--out", tmp_path / "model")
    found = report(capsys, "evaluate", tmp_path / "model", test)["precision"]["3"]
    assert (
        found >= report(capsys, train, test, "--m", 32)["one_against_all"]["precision"]["3"] - 0.01
    )


@pytest.mark.slow
def test_256_regressors_pass_the_label_tree_on_citeulike(capsys, data_folder, tmp_path):
    test, train = sorted(data_folder.glob("citeulike/*.converted.txt.gz"))
    report(capsys, "fit", train, "--m", 256, "--out", tmp_path / "model")
    found = report(capsys, "evaluate", tmp_path / "model", test)["precision"]
    assert found["1"] >= 0.615 and found["3"] >= 0.451 and found["5"] >= 0.368
