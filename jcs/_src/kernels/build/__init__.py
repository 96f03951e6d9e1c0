"""The optional C++ kernel for CPUs: loading it, and saying why when it is not in use."""

import ctypes
import functools
import os
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from jcs._src.kernels.build import compiler
from jcs._src.kernels.target import Target

_TARGETS = (
    "jcs_fwht",
    "jcs_sampled_hadamard",
    "jcs_pursuit",
    "jcs_coordinate_ascent",
    "jcs_nearest",
    "jcs_sparse_times",
    "jcs_gram",
    "jcs_optimality",
    "jcs_inverse_cholesky",
)
_INSTRUCTIONS = {16: "baseline", 32: "AVX2", 64: "AVX-512"}


class Library(NamedTuple):
    """The width of the vectors that the kernel uses, or 0 and the reason that it is not in use."""

    vector_bytes: int
    obstacle: str = ""


def is_portable() -> bool:
    """Whether the user asks for plain XLA on every device."""
    return os.environ.get("JCS_PORTABLE", "") not in ("", "0")


@functools.cache
def load() -> Library:
    """Registers the kernel with XLA, if it is wanted, built and fits."""
    if is_portable():
        return Library(0, "JCS_PORTABLE is set")
    if not compiler.LIBRARY.exists():
        return Library(0, "the native kernel was not built; reinstall with a C++ compiler")
    try:
        library = ctypes.CDLL(str(compiler.LIBRARY))
        library.jcs_built_for.restype = ctypes.c_char_p
        version, digest = library.jcs_built_for().decode().split()
        # XLA may put off a registration until it starts, when a misfit would stop all of JAX.
        if version != compiler.ffi_version():
            return Library(0, "the native kernel was built for another jaxlib; reinstall jcs-jax")
        if digest != compiler.source_digest():
            return Library(0, "the native kernel was built from other sources; rebuild it")
        for name in _TARGETS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    except (OSError, AttributeError, ValueError, RuntimeError) as error:
        return Library(0, f"the native kernel does not load: {error}")
    return Library(library.jcs_vector_bytes())


def is_usable(platform: str, target: Target) -> bool:
    """Whether the library of kernels for this platform is there to be called."""
    return platform == "cpu" and not target.simulated and not load().obstacle


def call(platform: str, name: str, results: Any, *operands: Array, **attributes: Any) -> Any:
    """Calls a compiled kernel, for results of these shapes and dtypes."""
    if platform == "cpu":
        attributes["vector_bytes"] = load().vector_bytes
    return jax.ffi.ffi_call(f"jcs_{name}", results)(*operands, **attributes)


def describe() -> str:
    """Which path runs on CPU, and why, in one line."""
    vector_bytes, obstacle = load()
    if obstacle:
        return f"portable path ({obstacle})"
    return f"native kernel ({_INSTRUCTIONS[vector_bytes]})"
