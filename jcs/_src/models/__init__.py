"""Learners."""

from jcs._src.models.kernel import gaussian_kernel as gaussian_kernel
