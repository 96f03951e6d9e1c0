"""Keeping data from being folded.

An array that a compiled function closes over is a constant of the program. XLA would work out all
that depends on constants alone while it compiles, with an interpreter that takes minutes.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax

from jcs._src.kernels.runtime.op import trace_closure

FOLDED_ENTRIES = 2**12  # an array up to this size is quick to fold


def call_unfolded(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, with nothing folded that `fn` closes over."""
    run, arrays = trace_closure(fn, *args)
    return run(_hidden(arrays), *args)


def _hidden(tree: Any) -> Any:
    def hide(x: Any) -> Any:
        is_large = eqx.is_array(x) and x.size > FOLDED_ENTRIES
        return lax.optimization_barrier(x) if is_large else x

    return jax.tree.map(hide, tree)
