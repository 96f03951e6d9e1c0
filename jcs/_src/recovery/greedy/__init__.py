"""The decoders that choose atoms by their correlations."""
