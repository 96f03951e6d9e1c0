"""Running row-wise work on the devices that hold the rows."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array

from jcs._src.checks import is_traced
from jcs._src.sparse import Matrix, SparseMatrix, is_sparse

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


def on_row_shards(
    fn: Callable[[Any, Any, Any, Axes], Any], X: Any, Y: Any, shared: Any, *, summary: bool = True
) -> Any:
    """`on_shards` for `fn(X, Y, shared, axes)`, where X or Y may be sparse.

    A sparse matrix lives whole on every device. As Y, each device keeps the rows that it has of X.
    """
    if isinstance(X, SparseMatrix):
        return fn(X, Y, shared, ())
    if not isinstance(Y, SparseMatrix):
        return on_shards(lambda rows, *rest: fn(*rows, *rest), (X, Y), shared, summary=summary)

    def local(X: Any, whole: tuple[SparseMatrix, Any], axes: Axes) -> Any:
        Y, shared = whole
        if axes:
            size = Y.shape[0] // lax.axis_size(axes)
            rows = Y.rows - first_row(size, axes)
            values = jnp.where((rows >= 0) & (rows < size), Y.values, 0)
            Y = SparseMatrix(jnp.clip(rows, 0, size - 1), Y.cols, values, (size, Y.shape[1]))
        return fn(X, Y, shared, axes)

    return on_shards(local, X, (Y, shared), summary=summary)


def first_row(size: int, axes: Axes) -> Array | int:
    """Where this device's `size` rows start."""
    return lax.axis_index(axes) * size if axes else 0


def total_rows(X: Matrix, axes: Axes) -> int:
    return X.shape[0] * (lax.axis_size(axes) if axes else 1)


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
