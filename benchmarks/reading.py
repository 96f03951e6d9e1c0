"""Reading text files: against scikit-learn and liac-arff, and as the file grows."""

import atexit
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import jcs
from benchmarks.harness import Race, Study, benchmark, measure

FEATURES, LABELS, ENTRIES = 5000, 200, 60


def _rows(n: int) -> Iterator[tuple[list[int], list[tuple[int, float]]]]:
    rng = np.random.default_rng(0)
    for _ in range(n):
        labels = np.sort(rng.choice(LABELS, 4, replace=False))
        columns = np.sort(rng.choice(FEATURES, ENTRIES, replace=False))
        values = rng.uniform(0.01, 1, ENTRIES).round(6)
        yield labels.tolist(), list(zip(columns.tolist(), values.tolist(), strict=True))


def _svmlight(n: int) -> Iterator[str]:
    for labels, entries in _rows(n):
        yield f"{labels[0]} " + " ".join(f"{j + 1}:{value}" for j, value in entries)


def _arff(n: int) -> Iterator[str]:
    yield f"@relation 'generated: -C -{LABELS}'"
    yield from (f"@attribute x{j} numeric" for j in range(FEATURES))
    yield from (f"@attribute y{j} {{0,1}}" for j in range(LABELS))
    yield "@data"
    for labels, entries in _rows(n):
        cells = entries + [(FEATURES + j, 1) for j in labels]
        yield "{" + ",".join(f"{j} {value}" for j, value in cells) + "}"


def _written(lines: Iterator[str]) -> str:
    with tempfile.NamedTemporaryFile("w", delete=False) as file:
        atexit.register(os.remove, file.name)
        file.writelines(line + "\n" for line in lines)
    return file.name


def _require_equal(ours: Any, theirs: Any) -> str:
    assert ours.shape == theirs.shape and (ours != scipy.sparse.csr_array(theirs)).nnz == 0
    return "identical"


@benchmark
def svmlight(quick: bool) -> Race:
    from sklearn.datasets import load_svmlight_file

    def compare(ours: Any, theirs: Any) -> str:
        np.testing.assert_array_equal(ours.Y, theirs[1])
        return _require_equal(ours.X, theirs[0])

    n = 2000 if quick else 20000
    path = _written(_svmlight(n))
    return Race(
        f"Read svmlight, {n} rows of {ENTRIES} entries",
        "scikit-learn",
        partial(jcs.data.read, path),
        partial(load_svmlight_file, path),
        compare,
        target=1 / 1.5,
    )


@benchmark
def sparse_arff(quick: bool) -> Race:
    import arff

    def theirs() -> Any:
        with open(path) as file:
            values, rows, columns = arff.load(file, True, arff.COO)["data"]
        return scipy.sparse.csr_array((values, (rows, columns)))

    n = 2000 if quick else 20000
    path = _written(_arff(n))
    return Race(
        f"Read sparse ARFF, {n} rows of {ENTRIES} entries",
        "liac-arff",
        partial(jcs.data.read, path),
        theirs,
        lambda ours, table: _require_equal(scipy.sparse.hstack([ours.X, ours.Y], "csr"), table),
        target=2,
    )


@benchmark
def growth(quick: bool) -> Study:
    def count_in_blocks(path: str) -> int:
        return sum(block.X.nnz for block in jcs.data.read_blocks(path, 1000))

    small = 300 if quick else 4000
    table = []
    for name, lines in [("svmlight", _svmlight), ("sparse ARFF", _arff)]:
        for n in (small, 10 * small):
            path = _written(lines(n))
            whole = measure(partial(jcs.data.read, path), seconds=0.05)
            blocks = measure(partial(count_in_blocks, path), seconds=0.05, warm=False)
            assert whole.answer.X.nnz == blocks.answer == n * ENTRIES
            table.append(
                {
                    "format": name,
                    "rows": n,
                    "file MB": os.path.getsize(path) / 2**20,
                    "read s": whole.best,
                    "read MB": whole.memory,
                    "read_blocks s": blocks.best,
                    "read_blocks MB": blocks.memory,
                }
            )
    method = f"Generated rows of {ENTRIES} entries, read whole and in blocks of 1000 rows."
    return Study("Reading ten times the rows", method, table)
