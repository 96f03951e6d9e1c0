"""Learners that maximise a margin."""
