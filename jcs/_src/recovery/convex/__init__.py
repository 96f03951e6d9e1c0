"""The decoders that minimise a convex objective, and prove that they did."""
