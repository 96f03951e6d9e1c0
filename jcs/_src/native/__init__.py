"""The optional C++ kernel for CPUs: loading it, and saying why when it is not in use."""

import ctypes
import functools
import math
import os
from typing import Any, NamedTuple

import jax
from jax.interpreters import mlir

from jcs._src.native import build

_TARGETS = (
    "jcs_fwht",
    "jcs_sampled_hadamard",
    "jcs_head_start",
    "jcs_coordinate_ascent",
    "jcs_nearest",
    "jcs_sparse_times",
    "jcs_gram",
    "jcs_inverse_cholesky",
)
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
        for name in _TARGETS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    except (OSError, AttributeError, ValueError, RuntimeError) as error:
        return Kernel(0, f"the native kernel does not load: {error}")
    return Kernel(library.jcs_vector_bytes())


def lowering(name: str, ctx: Any) -> Any:
    """The rule that lowers a primitive to the kernel `name` on CPU, or None where it must not."""
    # XLA would gather the operands of a kernel, and an export must run where jcs is absent.
    if automatic_devices(ctx) > 1 or ctx.module_context.lowering_parameters.for_export:
        return None
    width = load().vector_bytes
    return functools.partial(jax.ffi.ffi_lowering(name), vector_bytes=width) if width else None


def automatic_devices(ctx: Any) -> int:
    """The number of devices over which XLA, and not `shard_map`, may split an array."""
    context = ctx.module_context.axis_context
    if isinstance(context, mlir.SPMDAxisContext):
        sizes = context.mesh.shape.items()
        return math.prod(size for name, size in sizes if name not in context.manual_axes)
    return context.num_devices


def describe() -> str:
    """Which path runs on CPU, and why, in one line."""
    vector_bytes, obstacle = load()
    if obstacle:
        return f"portable path ({obstacle})"
    return f"native kernel ({_INSTRUCTIONS[vector_bytes]})"
