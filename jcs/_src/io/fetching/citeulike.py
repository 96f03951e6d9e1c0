"""CiteULike-t (Wang, Chen and Li 2013): the words of articles, and their users' tags."""

from pathlib import Path

import numpy as np
import scipy.sparse

from jcs._src.io.dataset import Dataset, csr
from jcs._src.io.fetching.files import locate, open_located
from jcs._src.io.text import row_of_each

ARTICLES, WORDS = 25975, 20000


def citeulike(parts: list[str], least_uses: int) -> Dataset:
    """Every fifth article is a test row. Tags with fewer uses in all are left out."""
    counts, names = _lines(locate("citeulike/mult.dat")), _lines(locate("citeulike/tags.dat"))
    X = _matrix([line.replace(":", " ") for line in counts], WORDS, has_values=True)
    Y = _matrix(_lines(locate("citeulike/tag-item.dat")), ARTICLES, has_values=False)
    kept = np.flatnonzero(np.diff(Y.indptr) >= least_uses)
    is_test = np.arange(ARTICLES) % 5 == 4
    rows = np.concatenate([np.flatnonzero(is_test == (part == "test")) for part in parts])
    return Dataset(X[rows], Y[kept].T.tocsr()[rows], label_names=[names[i] for i in kept])


def _lines(path: Path) -> list[str]:
    with open_located(path) as file:
        return file.read().decode("ascii").splitlines()


def _matrix(lines: list[str], width: int, has_values: bool) -> scipy.sparse.csr_array:
    """Each line holds the number of its entries, and then the entries."""
    counts, entries = zip(*(line.partition(" ")[::2] for line in lines), strict=True)
    numbers = np.array(" ".join(entries).split(), int).reshape(-1, 1 + has_values)
    values = numbers[:, 1].astype(float) if has_values else np.ones(len(numbers))
    return csr(values, row_of_each(list(map(int, counts))), numbers[:, 0], (len(lines), width))
