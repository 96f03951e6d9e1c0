"""Minibatch training of any equinox model with any optax optimiser."""
