"""All that the planner knows of a problem: its shapes, its kind of operator, and the methods."""

from typing import Literal, NamedTuple

Family = Literal["steps", "supports", "convex"]


class Workload(NamedTuple):
    """An m×n operator, and `signals` to explain by at most `width` of its columns.

    Attributes:
        family: Whether the decoder adds one atom a step, renews whole supports, or goes to the
            minimum of a convex objective.
        atoms: How many a signal is likely to take.
        signals: Those on one device.
        channels: Of each signal.
        product: The entries that one product with the operator reads.
        quick: The methods that may go first, and may leave a signal unsettled.
        second: One that may settle what those leave, if it costs less than the safe ones.
        safe: The methods that then run, in this order. The last settles every signal.
        other: One that can take their place, if it is asked for.
        compiled: Those of `quick` that the lasso's kernel runs.
        has_norms: Whether the norms of the columns have a formula, or else cost min(m, n) products.
        renewal: The supports that are fitted in renewing one, as multiples of its size.
    """

    family: Family
    m: int
    n: int
    width: int
    atoms: int
    signals: int
    channels: int
    kind: Literal["dense", "sparse", "matrix-free"]
    product: int
    itemsize: int
    quick: tuple[str, ...]
    second: str | None
    safe: tuple[str, ...]
    other: str | None
    has_norms: bool
    renewal: tuple[int, ...]
    compiled: tuple[str, ...] = ()

    @property
    def vectors(self) -> int:
        return self.signals * self.channels

    @property
    def is_dense(self) -> bool:
        return self.kind == "dense"

    def __str__(self) -> str:
        signals = f"{self.signals} signal{'s' * (self.signals != 1)}"
        return f"{signals} of about {self.atoms} atoms, on a {self.kind} {self.m}×{self.n} operator"
