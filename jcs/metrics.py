"""Measures of error, one value a sample."""

from jcs._src.metrics import example_f1, hamming_loss, ndcg_at_k, precision_at_k, relative_error

__all__ = ["example_f1", "hamming_loss", "ndcg_at_k", "precision_at_k", "relative_error"]
