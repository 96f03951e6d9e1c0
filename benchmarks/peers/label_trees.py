"""A label tree from the files to its precision, as a process that imports no more than it needs.

python label_trees.py napkinXC|Omikuji TRAIN TEST FOLDER, for files of XC or of fastText.
"""

import json
import os
import re
import shutil
import sys
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse


def read_texts(path: str, words: dict[str, int], tags: dict[str, int]) -> tuple[Any, Any]:
    entries, labels = [], []
    with open(path, encoding="utf-8") as file:
        for row, line in enumerate(file):
            labels.append(
                [tags.setdefault(x, len(tags)) for x in re.findall(r"__label__\S+", line)]
            )
            counts = Counter(re.findall(r"\w+", re.sub(r"__label__\S+", "", line).casefold()))
            entries += [(row, words.setdefault(x, len(words)), n) for x, n in counts.items()]
    rows, cols, values = np.array(entries).T
    return scipy.sparse.csr_matrix((values, (rows, cols)), (len(labels), len(words))), labels


def tfidf(X: Any, idf: np.ndarray) -> Any:
    X = scipy.sparse.csr_matrix(X, dtype=np.float32)
    X.resize(X.shape[0], len(idf))
    X.data = (1 + np.log(X.data)) * idf[X.indices]
    lengths = np.sqrt(np.ravel(X.multiply(X).sum(1)))
    X.data /= np.repeat(lengths, np.diff(X.indptr))
    return X


def napkinxc(X: Any, labels: Any, queries: Any, folder: str) -> Any:
    from napkinxc.models import PLT

    shutil.rmtree(folder, ignore_errors=True)
    os.mkdir(folder)
    model = PLT(folder, threads=os.cpu_count(), seed=0)
    model.fit(X, labels)
    return model.predict(queries, top_k=5)


def omikuji(X: Any, labels: Any, queries: Any, folder: str) -> Any:
    from omikuji import Model

    def pairs(M: Any) -> list[list[tuple[int, float]]]:
        rows = M.tolil()
        return [list(zip(*row, strict=True)) for row in zip(rows.rows, rows.data, strict=True)]

    lines = [
        ",".join(map(str, own)) + "".join(f" {j}:{value:.6g}" for j, value in row)
        for own, row in zip(labels, pairs(X), strict=True)
        if own and row
    ]
    with open(path := f"{folder}.txt", "w") as file:  # it trains only from a file
        print(len(lines), X.shape[1], 1 + max(max(own, default=0) for own in labels), file=file)
        print(*lines, sep="\n", file=file)
    shutil.rmtree(folder, ignore_errors=True)
    (model := Model.train_on_data(path)).save(folder)
    return [[label for label, _ in model.predict(row, top_k=5)] for row in pairs(queries)]


TREES = {"napkinXC": napkinxc, "Omikuji": omikuji}


def main(tree: str, train: str, test: str, folder: str) -> None:
    with open(train, encoding="utf-8") as file:
        is_text = "__label__" in file.readline()
    if is_text:
        words, tags = {}, {}
        (X, labels), (queries, truth) = (read_texts(path, words, tags) for path in (train, test))
    else:
        from napkinxc.datasets import load_libsvm_file

        (X, labels), (queries, truth) = map(load_libsvm_file, (train, test))
    uses = np.bincount(X.indices, minlength=X.shape[1])
    idf = (1 + np.log((1 + X.shape[0]) / (1 + uses))).astype(np.float32)
    top = TREES[tree](tfidf(X, idf), labels, tfidf(queries, idf), folder)
    pairs = list(zip(top, truth, strict=True))
    found = {k: np.mean([len({*row[:k]} & {*own}) / k for row, own in pairs]) for k in (1, 3, 5)}
    print("\n" + json.dumps({"precision": found}))


if __name__ == "__main__":
    main(*sys.argv[1:])
