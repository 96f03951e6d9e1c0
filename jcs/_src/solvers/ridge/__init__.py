"""Solvers for min ‖XW − Y‖² + l2‖W‖², which take the shortest W if there are many."""
