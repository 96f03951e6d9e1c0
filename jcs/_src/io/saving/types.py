"""The classes that a file may name.

A file names a class by its bare name and never by its module, so classes may move, and loading
imports nothing. The names of the classes and of their fields are thus part of the file format.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from jcs._src.io.dataset import Dataset
from jcs._src.operators.base import Operator
from jcs._src.recovery.path import LassoPath
from jcs._src.recovery.result import Recovery
from jcs._src.solvers.nearest import Neighbors

# Every equinox module of the library is included, but for the working state of the algorithms.
_ALGORITHMS = ("jcs._src.recovery.", "jcs._src.solvers.")
_RESULTS = {Dataset, LassoPath, Neighbors, Recovery}


def is_own(cls: type) -> bool:
    if cls.__module__.startswith(_ALGORITHMS):
        return cls in _RESULTS or issubclass(cls, Operator)
    return cls in _RESULTS or (
        cls.__module__.startswith("jcs._src.") and issubclass(cls, eqx.Module)
    )


def own_classes() -> set[type]:
    return _RESULTS | set(filter(is_own, descendants(eqx.Module)))


@functools.cache
def own_class(name: str) -> type | None:
    return next((cls for cls in own_classes() if cls.__name__ == name), None)


def descendants(cls: type) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from descendants(child)


def field_names(cls: Any) -> list[str]:
    """The fields of a dataclass or a named tuple."""
    if hasattr(cls, "_fields"):
        return list(cls._fields)
    return [field.name for field in dataclasses.fields(cls)]
