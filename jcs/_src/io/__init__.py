"""Files: data sets in, fitted objects out and back."""
