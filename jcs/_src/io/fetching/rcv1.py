"""The pinned copy of RCV1 subset 1, from R's format to XC text.

It holds a dense table of 2.1 GiB, which a general reader of R data would load whole. Its checksum
fixes every byte, so the columns can instead be streamed from a known offset.
"""

import lzma
import struct
from pathlib import Path

import numpy as np
import scipy.sparse

from jcs._src.io.atomic import atomic_write

FIRST_COLUMN = 86
FEATURES, LABELS = 47236, 101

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
