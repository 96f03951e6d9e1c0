"""Operators, results and models, to a file and back."""
