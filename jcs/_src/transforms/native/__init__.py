"""The optional C++ kernel for CPUs: loading it, and saying why when it is not in use."""

import ctypes
import functools
import os
from typing import NamedTuple

import jax

from jcs._src.transforms.native import build

_INSTRUCTIONS = {16: "baseline", 32: "AVX2", 64: "AVX-512"}


class Kernel(NamedTuple):
    """The width of the vectors that the kernel uses, or 0 and the reason that it is not in use."""

    vector_bytes: int
    obstacle: str = ""


@functools.cache
def load() -> Kernel:
    """Registers the kernel with XLA, if it is wanted, built and fits."""
    if os.environ.get("JCS_PORTABLE", "") not in ("", "0"):
        return Kernel(0, "JCS_PORTABLE is set")
    if not build.LIBRARY.exists():
        return Kernel(0, "the native kernel was not built; reinstall with a C++ compiler")
    try:
        library = ctypes.CDLL(str(build.LIBRARY))
        library.jcs_built_for.restype = ctypes.c_char_p
        version, digest = library.jcs_built_for().decode().split()
        # XLA may put off a registration until it starts, when a misfit would stop all of JAX.
        if version != build.ffi_version():
            return Kernel(0, "the native kernel was built for another jaxlib; reinstall jcs-jax")
        if digest != build.source_digest():
            return Kernel(0, "the native kernel was built from other sources; rebuild it")
        for name in ("jcs_fwht", "jcs_sampled_hadamard"):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    except (OSError, AttributeError, ValueError, RuntimeError) as error:
        return Kernel(0, f"the native kernel does not load: {error}")
    return Kernel(library.jcs_vector_bytes())


def describe() -> str:
    """Which path the Walsh-Hadamard transform takes on CPU, and why, in one line."""
    vector_bytes, obstacle = load()
    if obstacle:
        return f"portable FWHT ({obstacle})"
    return f"native FWHT kernel ({_INSTRUCTIONS[vector_bytes]})"
