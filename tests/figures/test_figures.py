"""The figures' command and files. `python -m paper_figs --quick` runs the experiments."""

import json
import re

import numpy as np
import pytest

from paper_figs import SCRIPTS, files, textures
from paper_figs.__main__ import PUBLISHED, ROOT, main


@pytest.mark.slow
def test_the_saved_numbers_redraw_every_picture_of_the_manual(tmp_path):
    for name in SCRIPTS:
        (tmp_path / f"{name}.json").write_bytes((PUBLISHED / f"{name}.json").read_bytes())
    main(["--redraw", "--out", str(tmp_path)])
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in PUBLISHED.iterdir()}
    page = PUBLISHED.with_suffix(".md").read_text(encoding="utf-8")
    shown = set(re.findall(r"\(figures/(\w+\.png)\)", page))
    assert shown == {path.name for path in tmp_path.glob("*.png")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hsu"], "no script 'hsu'; choose from"),
        (["--redraw", "--out", "nowhere"], "run without --redraw first"),
    ],
)
def test_bad_arguments_name_the_fix(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_quick_run_cannot_replace_the_manuals_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("paper_figs.__main__.PUBLISHED", tmp_path.resolve())
    with pytest.raises(SystemExit):
        main(["boosting", "--quick", "--out", str(tmp_path)])
    assert "would overwrite" in capsys.readouterr().err


def test_numbers_are_rounded_json_and_never_nan(tmp_path):
    path = tmp_path / "numbers.json"
    files.write_numbers(path, {"b": {"x": np.float32([[1 / 3, 2e-7]])}, "a": 123456, "c": "ℓ1"})
    found = json.loads(path.read_text(encoding="utf-8"))
    assert list(found.items()) == [("b", {"x": [[0.3333, 2e-7]]}), ("a", 123456), ("c", "ℓ1")]
    with pytest.raises(ValueError):
        files.write_numbers(path, {"x": [np.nan]})


def test_stripes_get_the_class_of_their_direction():
    pywt = pytest.importorskip("pywt")
    rows = np.repeat(np.random.default_rng(0).normal(size=(128, 1)), 128, axis=1)
    images = [2 * rows + rows.T, rows + 2 * rows.T, rows + rows.T]
    details = [pywt.coeffs_to_array(pywt.wavedec2(x, "haar", "periodization"))[0] for x in images]
    found = textures.label(abs(np.reshape(details, (3, -1))))
    assert [textures.CLASSES[i] for i in found] == ["Horizontal", "Vertical", "Other"]


def test_the_scripts_use_the_public_api_alone():
    scripts = list((ROOT / "paper_figs").glob("*.py"))
    assert len(scripts) > len(SCRIPTS)
    for script in scripts:
        assert "_src" not in script.read_text(encoding="utf-8"), script
