"""Sparse recovery: one file an algorithm."""
