"""Data sets: read from files, fetched by name, or generated."""

from jcs._src.generate import sparse_classification, sparse_multilabel, sparse_signal

__all__ = ["sparse_classification", "sparse_multilabel", "sparse_signal"]
