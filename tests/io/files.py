"""Small clean files of each format, and the ways in which people save them."""

import bz2
import gzip
import lzma

import numpy as np
import scipy.sparse

ARFF_HEADER = """% a comment
@relation 'demo: -C -2'
@attribute café numeric
@attribute colour {red, 'deep blue', grün}
@attribute a {0,1}
@attribute b {0,1}
@data
"""
X = [[1.5, 0, 1, 0], [0, 1, 0, 0], [-2, 0, 0, 1]]
Y = [[1, 1], [0, 0], [0, 1]]
SAMPLES = {
    "dense": ARFF_HEADER + "1.5, 'deep blue', 1, 1\n0, red, 0, 0\n-2, grün, 0, 1\n",
    "sparse": ARFF_HEADER + "{0 1.5, 1 'deep blue', 2 1, 3 1}\n{}\n{0 -2, 1 grün, 3 1}\n",
    "svmlight": "# café\n0,1 1:1.5 3:1\n 2:1\n1 1:-2 4:1\n",
    "xc": "3 4 2\n0,1 0:1.5 2:1\n 1:1\n1 0:-2 3:1\n",
}

VARIATIONS = {
    "clean": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: text.encode("latin-1"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n \n")).encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").replace("deep\t", "deep ").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def assert_holds(data, X, Y):
    np.testing.assert_array_equal(dense(data.X), np.array(X, float), strict=True)
    np.testing.assert_array_equal(dense(data.Y), np.array(Y, data.Y.dtype), strict=True)
