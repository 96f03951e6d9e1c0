"""Sparse recovery: one file an algorithm."""

from jcs._src.recovery.result import Recovery as Recovery
