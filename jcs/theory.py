"""Properties of matrices, and the bounds that rest on them."""
