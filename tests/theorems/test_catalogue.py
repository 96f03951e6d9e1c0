"""The page of theorems and the tests name each other."""

import re
from pathlib import Path

HERE = Path(__file__)
TEST_NAME = r"(test_\w+)"


def test_the_manual_lists_all_38_results_and_exactly_these_tests():
    page = (HERE.parents[2] / "docs" / "theorems.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\d+) \|.*\| (`test_.*`) \|$", page, re.MULTILINE)
    assert [int(number) for number, _ in rows] == list(range(1, 39))
    listed = {name for _, tests in rows for name in re.findall(TEST_NAME, tests)}
    sources = [path.read_text("utf-8") for path in HERE.parent.glob("test_*.py") if path != HERE]
    assert listed == set(re.findall(f"def {TEST_NAME}", "".join(sources)))
