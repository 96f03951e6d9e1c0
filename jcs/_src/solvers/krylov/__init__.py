"""Linear systems and least squares, by products alone."""
