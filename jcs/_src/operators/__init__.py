"""Measurement matrices and bases."""
