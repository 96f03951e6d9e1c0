"""What a model remembers of a table's columns: their names, and any offset taken off them."""

import dataclasses
from typing import Any, Self, TypeVar

import equinox as eqx
import jax

from jcs._src.checks import as_array
from jcs._src.checks import column_names as column_names
from jcs._src.precision import Origin

T = TypeVar("T")
Names = tuple[str, ...] | None


class Named(eqx.Module):
    """A model that knows the names of its features, if it was fitted on a DataFrame."""

    columns: Names = eqx.field(static=True, default=None, kw_only=True)


class Placed(Named):
    """A model that takes `origin` off the columns that float32 could not otherwise hold."""

    origin: Origin = eqx.field(static=True, default=None, kw_only=True)

    def _measured_from(self, origin: Origin) -> Self:
        """This model, which was fitted on data less `origin`, for the data as it was given."""
        return dataclasses.replace(self, origin=origin)


def remembering(model: T, names: Names, origin: Origin = None) -> T:
    """`model`, with these names and this origin in its outermost `Named` parts."""

    def is_named(part: Any) -> bool:
        return isinstance(part, Named)

    def rename(part: Any) -> Any:
        part = part._measured_from(origin) if origin and is_named(part) else part
        return dataclasses.replace(part, columns=names) if is_named(part) else part

    return jax.tree.map(rename, model, is_leaf=is_named) if names or origin else model


def aligned(table: Any, names: Names, name: str) -> Any:
    """`table`, with its columns in the order of `names` if it has names too."""
    order = order_of(column_names(table), names, name)
    return table if order is None else as_array(table, name)[:, order]


def order_of(given: Names, wanted: Names, name: str) -> list[int] | None:
    """Where each wanted column is, or None if they can be taken by position."""
    if given is None or wanted is None or given == wanted or len(given) != len(wanted):
        return None
    places = {column: i for i, column in enumerate(given)}
    if places.keys() == set(wanted) and len(places) == len(given):
        return [places[column] for column in wanted]
    is_numbered = [all(map(str.isdigit, names)) for names in (given, wanted)]
    if not all(is_numbered) and (_are_defaults(given) or _are_defaults(wanted)):
        return None
    old, new = next(pair for pair in zip(wanted, given, strict=True) if pair[0] != pair[1])
    raise ValueError(
        f"{name} has the column {new!r} where {old!r} is expected. "
        "Give it the same columns, or pass an array to take them by position."
    )


def _are_defaults(names: tuple[str, ...]) -> bool:
    """Whether these are what pandas or polars calls the columns of an array, which has no names."""
    return all(name.removeprefix("column_") == str(i) for i, name in enumerate(names))
