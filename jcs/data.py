"""Data sets: read from files, fetched by name, or generated."""

from jcs._src.generate import sparse_classification, sparse_multilabel, sparse_signal
from jcs._src.io.dataset import Dataset
from jcs._src.io.fetching.fetch import fetch
from jcs._src.io.read import read, read_blocks
from jcs._src.io.tags import encode_tags

__all__ = [
    "Dataset",
    "encode_tags",
    "fetch",
    "read",
    "read_blocks",
    "sparse_classification",
    "sparse_multilabel",
    "sparse_signal",
]
