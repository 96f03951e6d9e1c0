"""The columns of a working set: a few that are written out, or else all, by products with A."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.kernels.select import take, top_k
from jcs._src.operators.stored import Dense
from jcs._src.recovery.convex.penalty import Penalty
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.signal import Flag, Index

T = TypeVar("T")


class Columns(NamedTuple):
    """Some atoms and the penalty on them. With no `indices`, they are all the atoms."""

    D: Dictionary
    cost: Penalty
    indices: Int32[Array, " w"] | None = None

    def best(self, scores: Float[Array, " n"], width: int) -> "Columns":
        indices = jnp.sort(top_k(scores, width))  # in their order, they are quicker to read
        A, norms = self.D.operator, take(self.D.norms, indices)
        few = Dictionary(Dense(A._atoms(indices)).T, norms)
        return Columns(few, self.cost.among(indices), indices)

    def take(self, x: Array) -> Array:
        """The entries for these columns, from those for all."""
        return x if self.indices is None else take(x, self.indices)

    def put(self, x: Array, part: Array) -> Array:
        return part if self.indices is None else x.at[self.indices].set(part, unique_indices=True)

    def on_best(
        self,
        widths: tuple[int, ...],
        scores: Float[Array, " n"],
        count: Index,
        compute: Callable[["Columns", Flag], T],
        otherwise: T,
    ) -> T:
        """`compute` on the best columns, at the first of the widths that holds `count`, or on all.

        A count of 0 gives `otherwise`. Only a width that some signal needs takes any time. Under
        `vmap` the other signals then go along, so `compute` is told whether its result counts.
        """

        def at(width: int, is_due: Flag) -> T:
            return compute(self.best(scores, width) if width < self.D.n else self, is_due)

        result = otherwise
        for below, width in zip((0, *widths), (*widths, self.D.n), strict=True):
            is_due = (below < count) & (count <= width)
            result = replace_if(is_due, result, functools.partial(at, width, is_due))
        return result
