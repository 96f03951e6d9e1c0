"""Measures of error, one value a sample."""
