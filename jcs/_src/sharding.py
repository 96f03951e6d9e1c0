"""Running row-wise work on the devices that hold the rows."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AxisType, PartitionSpec

from jcs._src.checks import is_traced
from jcs._src.sparse import is_sparse

Axes = tuple[str, ...]


def on_shards(fn: Callable[[Any, Any, Axes], Any], rows: Any, shared: Any, *, summary: bool) -> Any:
    """Calls `fn(local rows, shared, axes)` on each device that holds a part of `rows`.

    `axes` names the mesh axes that split the rows, for `lax.psum`; it is empty on one device.
    Every array that `fn` needs must come through `rows` or `shared`. The result has one row for
    each input row and stays sharded, unless it is a `summary`, which must be the same everywhere.
    A sparse matrix lives whole on every device, so rows that start with one are not split.
    """
    first = jax.tree.leaves(rows, is_leaf=is_sparse)[0]
    mesh, axes = (None, ()) if is_sparse(first) else _placement(first)
    if mesh is None or not axes:
        return fn(rows, shared, ())
    split, whole = PartitionSpec(axes), PartitionSpec()
    arrays, static = eqx.partition(shared, eqx.is_array)
    if AxisType.Explicit in mesh.axis_types:
        rows = jax.reshard(rows, jax.NamedSharding(mesh, split))
        arrays = jax.reshard(arrays, jax.NamedSharding(mesh, whole))
    return jax.shard_map(
        lambda rows, arrays: fn(rows, eqx.combine(arrays, static), axes),
        mesh=mesh,
        in_specs=(split, whole),
        out_specs=whole if summary else split,
        check_vma=False,
    )(rows, arrays)


def _placement(x: Any) -> tuple[Any, Axes]:
    sharding = jax.typeof(x).sharding
    mesh = sharding.mesh
    if mesh.empty or mesh.size == 1 or AxisType.Manual in mesh.axis_types:
        return mesh, ()
    if not is_traced(x):
        mesh, sharding = x.sharding.mesh, x.sharding
    if sharding.spec and sharding.spec[0]:
        return mesh, tuple(jax.tree.leaves(sharding.spec[0]))
    # Automatic axes do not show how a traced array is split: take as many as divide its rows.
    axes = mesh.axis_names
    while len(x) % math.prod(mesh.shape[axis] for axis in axes):
        axes = axes[:-1]
    return mesh, axes
