"""Sums over the turns of a loop, whose error does not grow with the number of turns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jcs._src.kernels.runtime.loops import Size, fold_rows


class RunningSum(NamedTuple):
    """A sum of pytrees that carries what rounding has dropped so far (Kahan 1965)."""

    value: Any
    dropped: Any

    def plus(self, term: Any) -> "RunningSum":
        term = jax.tree.map(jnp.add, term, self.dropped)
        value = jax.tree.map(jnp.add, self.value, term)
        dropped = jax.tree.map(lambda t, new, old: t - (new - old), term, value, self.value)
        return RunningSum(value, dropped)


def sum_rows(fn: Callable[[Any], Any], zeros: Any, rows: Any, size: Size) -> Any:
    """The sum of `fn(block)` over blocks of `size` rows."""
    start = RunningSum(zeros, zeros)
    return fold_rows(lambda total, block: total.plus(fn(block)), start, rows, size).value
