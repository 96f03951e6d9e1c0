"""Ctrl-C, sent at a chosen moment by a hook that also swallows any KeyboardInterrupt."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HOOK = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the tests run in the background

def interrupt(event, arguments):
    if {moment}:
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            print("swallowed", flush=True)
            os._exit(0)

sys.addaudithook(interrupt)
"""
IMPORTING = "event == 'import' and arguments[0] == 'jax'"
MODULE = sys.executable, "-m", "jcs"


def interrupted(folder, moment, *command):
    (folder / "sitecustomize.py").write_text(HOOK.format(moment=moment))
    paths = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize(
    "command", [[Path(sys.executable).with_name("jcs")], MODULE, [sys.executable, "-Bmjcs"]]
)
def test_the_command_ends_while_it_imports(tmp_path, command):
    assert interrupted(tmp_path, IMPORTING, *command, "fit", "train") == (130, "")


def test_any_other_program_keeps_its_keyboard_interrupt(tmp_path):
    (tmp_path / "program").mkdir()
    (tmp_path / "program/__init__.py").write_text("import jcs")
    for arguments in ("-c", "import jcs"), ("-m", "program", "-m", "jcs"):
        assert interrupted(tmp_path, IMPORTING, sys.executable, *arguments) == (0, "swallowed\n")


@pytest.mark.slow
def test_while_saving_it_leaves_the_earlier_model_and_no_draft(tmp_path):
    (train := tmp_path / "train").write_text("0 1:1\n1 2:1\n")
    (model := tmp_path / "model").write_text("earlier")
    moment = "event == 'os.rename' and str(arguments[1]).endswith('model')"
    assert interrupted(tmp_path, moment, *MODULE, "fit", train, "--out", model)[0] == 130
    assert model.read_text() == "earlier" and not list(tmp_path.glob(".*.part"))
