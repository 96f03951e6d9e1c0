"""Compiling what a user calls outside `jit`, where most of the time goes to the compiler."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jcs._src.kernels.op import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# On a CPU these halve the time to compile many small loops, which then run about as quickly.
QUICK_COMPILE: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE["xla_cpu_use_fusion_emitters"] = False


def is_eager(*args: Any) -> bool:
    """Whether a call on these arguments runs now, so that Python can read its result."""
    is_concrete = not any(map(is_traced, jax.tree.leaves(args)))
    return is_concrete and not is_traced(jax.device_put(np.bool_(False)))


def quick_jit(fn: Function) -> Function:
    """`eqx.filter_jit`, which compiles an eager call more quickly. Others take no options."""
    nested, outermost = eqx.filter_jit(fn), eqx.filter_jit(fn, compiler_options=QUICK_COMPILE)

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        return (outermost if is_eager(args, options) else nested)(*args, **options)

    return cast(Function, call)
