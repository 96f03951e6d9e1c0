"""Methods that we race against, written out for a library that lacks them."""
