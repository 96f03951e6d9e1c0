"""Measures of error. All but `micro_f1` and `macro_f1` give one value a sample."""

from jcs._src.metrics.error import psnr, relative_error
from jcs._src.metrics.ranked import (
    label_propensities,
    ndcg_at_k,
    precision_at_k,
    propensity_precision_at_k,
    recall_at_k,
)
from jcs._src.metrics.sets import example_f1, hamming_loss, macro_f1, micro_f1

__all__ = [
    "example_f1",
    "hamming_loss",
    "label_propensities",
    "macro_f1",
    "micro_f1",
    "ndcg_at_k",
    "precision_at_k",
    "propensity_precision_at_k",
    "psnr",
    "recall_at_k",
    "relative_error",
]
