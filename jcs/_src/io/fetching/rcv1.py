"""The pinned copy of RCV1 subset 1, from R's format to XC text, and the repair of its labels.

It holds a dense table of 2.1 GiB, which a general reader of R data would load whole. Its checksum
fixes every byte, so the columns can instead be streamed from a known offset.
"""

import lzma
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse

from jcs._src.io.atomic import atomic_write
from jcs._src.io.dataset import Dataset, csr

FIRST_COLUMN = 86
FEATURES, LABELS = 47236, 101
FIRST_SHIFTED_ROW = 3000

_R_VECTORS = {13: np.dtype(">i4"), 14: np.dtype(">f8")}  # by R's type code


def convert(source: Path, target: Path) -> None:
    table = _read_table(source)
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(target) as file:
        file.write(f"{len(table.indptr) - 1} {FEATURES} {LABELS}\n".encode())
        for start, stop in zip(table.indptr[:-1], table.indptr[1:], strict=True):
            columns, values = table.indices[start:stop].tolist(), table.data[start:stop].tolist()
            row = dict(zip(columns, values, strict=True))
            labels = ",".join(str(j - FEATURES) for j in row if j >= FEATURES)
            entries = [
                f"{j}:{value!r}".removesuffix(".0") for j, value in row.items() if j < FEATURES
            ]
            file.write(f"{labels} {' '.join(entries)}\n".encode())


def repaired(data: Dataset) -> Dataset:
    """The later rows were written with one feature fewer, so their labels lie a column early.

    Their first label is thus in the last feature, and the last label's column is empty.
    """
    table = scipy.sparse.coo_array(scipy.sparse.hstack([data.X, data.Y]))
    is_early = (table.row >= FIRST_SHIFTED_ROW) & (table.col >= FEATURES - 1)
    shape = data.X.shape[0], FEATURES + LABELS
    table = csr(table.data, table.row, table.col + is_early, shape)
    return replace(data, X=table[:, :FEATURES], Y=table[:, FEATURES:])


def _read_table(source: Path) -> scipy.sparse.csr_array:
    rows, values, length = [], [], 0
    with lzma.open(source) as stream:
        stream.seek(FIRST_COLUMN)
        for _ in range(FEATURES + LABELS):
            code, length = struct.unpack(">ii", stream.read(8))
            dtype = _R_VECTORS[code]
            column = np.frombuffer(stream.read(length * dtype.itemsize), dtype)
            rows.append(np.flatnonzero(column != 0))
            values.append(column[rows[-1]].astype(np.float64))
    starts = np.cumsum([0, *map(len, rows)])
    parts = np.concatenate(values), np.concatenate(rows), starts
    return scipy.sparse.csc_array(parts, shape=(length, len(rows))).tocsr()
