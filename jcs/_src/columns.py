"""The names of a table's columns, which a model remembers so that their order cannot mislead it."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax

from jcs._src.checks import as_array, warn

T = TypeVar("T")
Names = tuple[str, ...] | None


class Named(eqx.Module):
    """A model that knows the names of its features, if it was fitted on a DataFrame."""

    columns: Names = eqx.field(static=True, default=None, kw_only=True)


def column_names(table: Any) -> Names:
    """Those of a table of pandas, polars or Arrow."""
    if len(getattr(table, "shape", ())) != 2 or isinstance(table, eqx.Module):
        return None
    names = getattr(type(table), "column_names", None) and table.column_names
    names = names or getattr(table, "columns", None)
    return None if names is None else tuple(map(str, names))


def remembering(model: T, names: Names) -> T:
    """`model`, with these names in its outermost `Named` parts."""

    def is_named(part: Any) -> bool:
        return isinstance(part, Named)

    def rename(part: Any) -> Any:
        return dataclasses.replace(part, columns=names) if is_named(part) else part

    return model if names is None else jax.tree.map(rename, model, is_leaf=is_named)


def aligned(table: Any, names: Names, name: str) -> Any:
    """`table`, with its columns in the order of `names` if it has names too."""
    order = order_of(column_names(table), names, name)
    return table if order is None else as_array(table, name)[:, order]


def order_of(given: Names, wanted: Names, name: str) -> list[int] | None:
    """Where each wanted column is, or None if they can be taken by position."""
    if given is None or wanted is None or given == wanted or len(given) != len(wanted):
        return None
    places, known = {column: i for i, column in enumerate(given)}, set(wanted)
    if places.keys() == known and len(places) == len(given):
        return [places[column] for column in wanted]
    if any(all(map(str.isdigit, names)) for names in (given, wanted)):
        return None  # these only number the columns
    changed = [(old, new) for old, new in zip(wanted, given, strict=True) if old != new]
    message = f"{name} has the column {changed[0][1]!r} where {changed[0][0]!r} is expected."
    if any(old in places or new in known for old, new in changed):
        raise ValueError(f"{message} Give it the same columns, or pass an array.")
    warn(f"{message} Its columns are taken by position. If that is right, pass an array.")
    return None
