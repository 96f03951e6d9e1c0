"""The columns of a working set: a few that are written out, or else all, by products with A."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtyping import Array, Float, Int32

from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.kernels.select import take, top_k
from jcs._src.recovery.convex.penalty import Penalty
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.signal import Flag, Index
from jcs._src.solvers.krylov.cgls import Linear

T = TypeVar("T")


class Columns(NamedTuple):
    synthesize: Linear
    correlate: Linear
    cost: Penalty
    indices: Int32[Array, " w"] | None = None

    def among(self, indices: Int32[Array, " w"], D: Dictionary) -> "Columns":
        atoms = D.atoms(indices)
        products = (lambda x: combine(x, atoms)), functools.partial(overlaps, atoms)
        return Columns(*products, self.cost.among(indices), indices)

    def take(self, x: Array) -> Array:
        """The entries of these columns, from those of all."""
        return x if self.indices is None else take(x, self.indices)

    def put(self, x: Array, part: Array) -> Array:
        return part if self.indices is None else x.at[self.indices].set(part, unique_indices=True)


def on_best(
    D: Dictionary,
    cost: Penalty,
    widths: tuple[int, ...],
    scores: Float[Array, " n"],
    count: Index,
    compute: Callable[[Columns, Flag], T],
    otherwise: T,
) -> T:
    """`compute` on the best columns, at the first of the widths that holds `count`, or on all.

    A count of 0 gives `otherwise`. Only a width that some signal needs takes any time. Under
    `vmap` the other signals then go along, so `compute` is told whether its result counts.
    """
    whole, result = Columns(D.synthesize, D.correlate, cost), otherwise

    def on(width: int, is_due: Flag) -> T:
        return compute(whole.among(top_k(scores, width), D) if width < D.n else whole, is_due)

    for below, width in zip((0, *widths), (*widths, D.n), strict=True):
        is_due = (below < count) & (count <= width)
        result = replace_if(is_due, result, functools.partial(on, width, is_due))
    return result
