"""The classes that a file may name.

A file names a class by its bare name and never by its module, so classes may move, and loading
imports nothing. The names of the classes and of their fields are thus part of the file format.
"""

import functools
from collections.abc import Iterator

import equinox as eqx

from jcs._src.io.dataset import Dataset


def is_own(cls: type) -> bool:
    return cls.__module__.startswith("jcs._src.")


def own_classes() -> set[type]:
    return {Dataset, *filter(is_own, _descendants(eqx.Module))}


@functools.cache
def own_class(name: str) -> type | None:
    return next((cls for cls in own_classes() if cls.__name__ == name), None)


def _descendants(cls: type) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)
