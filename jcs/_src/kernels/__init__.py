"""The one layer that knows where a program runs: block sizes, workarounds and kernels."""
