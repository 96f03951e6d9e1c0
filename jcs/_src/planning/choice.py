"""From a workload and a machine to a list of stages."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jcs._src.kernels.runtime.machine import Machine
from jcs._src.planning.costs import MOST_ENTRIES, PATH_WIDTH, backs_products, estimate, room
from jcs._src.planning.workload import Workload

METHODS = {
    "working_set": "solves on the likeliest columns, and checks all the others in one pass",
    "gram": "forms the Gram matrix once for all signals",
    "gram_rows": "works out the Gram matrix only where it is needed",
    "hadamard": "reads the Gram matrix of Hadamard rows from a small table",
    "gram_search": "runs the decoder's whole search on the Gram matrix",
    "products": "fits each support by conjugate gradients",
    "basis": "keeps an orthogonal basis of the support",
    "path": "follows the lasso path, with an orthogonal basis of the support",
    "primal_dual": "takes primal-dual steps until the duality gap is small",
    "messages": "passes messages, with two products a step",
    "search": "runs the decoder's own search",
    "fallback": "runs the decoder's fall-back",
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a call would be solved. `str()` gives the stages and the reason.

    Attributes:
        stages: The methods in their order. Each takes what those before it left unsettled.
        methods: All that `method=` may name for this call, the cheapest first.
    """

    stages: tuple[str, ...]
    methods: tuple[str, ...]
    _estimates: Mapping[str, tuple[float, float]] = dataclasses.field(repr=False, compare=False)
    _subject: str = dataclasses.field(repr=False)
    _reason: str = dataclasses.field(repr=False)

    def __str__(self) -> str:
        stages = (
            f"  {place}. {name}{', for what is left,' * (place > 1)} {METHODS[name]}"
            for place, name in enumerate(self.stages, 1)
        )
        estimates = (
            f"  {name:<12}{1e3 * seconds:>12,.2f} ms{size / 1e6:>12,.1f} MB"
            for name, (seconds, size) in self._estimates.items()
        )
        return "\n".join([f"{self._subject}:", *stages, f"{self._reason} Estimates:", *estimates])


def choose(work: Workload, machine: Machine, method: str = "auto") -> Plan:
    """The cheapest method that fits in memory, or the one named, and then the safe ones."""
    names = *work.quick, *work.safe, *filter(None, [work.other])
    costs = {name: estimate(name, work, machine) for name in names}
    seconds = {name: cost.seconds(machine) for name, cost in costs.items()}
    ranked = sorted(costs, key=seconds.__getitem__)
    possible = [name for name in ranked if costs[name].memory <= MOST_ENTRIES]
    fitting = [name for name in work.quick if costs[name].memory <= room(machine)]
    first, reason = method, f"{method} was asked for."
    if method == "auto":
        first = next(name for name in ranked if name in fitting or name == work.safe[0])
        reason = f"{first} is estimated to cost least, of those that fit in memory."
    elif method not in possible:
        size = costs[method].memory * work.itemsize if method in costs else None
        raise ValueError(_refusal(method, size, possible))

    stages = work.safe[work.safe.index(first) :] if first in work.safe else (first, *work.safe)
    if (second := work.second) in fitting and second and first not in (second, *work.safe):
        stages = (first, *[second] * (seconds[second] < seconds[work.safe[0]]), *work.safe)
    if first == "products" and not backs_products(work, machine):
        stages = (first,)
    estimates = {name: (seconds[name], costs[name].memory * work.itemsize) for name in possible}
    return Plan(stages, tuple(possible), estimates, f"{work}, on a {machine.name.upper()}", reason)


def ends_on_path(width: int, method: str) -> bool:
    """Whether the last resort of a real ℓ1 problem is the exact path, or primal-dual steps.

    It sets the shape of the result, so it is the same on every device.
    """
    return method == "path" or (method != "primal_dual" and width <= PATH_WIDTH)


def as_method(method: Any) -> str:
    if not isinstance(method, str):
        raise TypeError(f'method must be a name such as "auto", but is {method!r}.')
    return method


def _refusal(method: str, size: float | None, possible: list[str]) -> str:
    if method not in METHODS:
        cause = "is unknown"
    elif size is None:
        cause = "does not serve this decoder with this kind of operator and data"
    else:
        cause = f"would take {size / 1e9:,.0f} GB here"
    names = ", ".join(f'"{name}"' for name in ("auto", *possible))
    return f'method="{method}" {cause}. This call takes {names}.'
