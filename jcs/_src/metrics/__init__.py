"""Measures of error. Each takes the truth first."""
