"""Products of vectors with a dense matrix, and the lengths of its columns, in one pass over it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jcs._src.kernels import build
from jcs._src.kernels.matmul import is_local
from jcs._src.kernels.runtime.op import Op, rows_like
from jcs._src.linalg import matmul, norm

LEAST_ENTRIES = 2**15  # a smaller matrix stays in cache, where XLA does as well
FEW_VECTORS = 16  # beyond which XLA does as well with the transpose, and with vectors as columns
LEAST_WIDTH = 16  # the kernels' vectors run along the rows


def rows_times(
    x: Inexact[Array, "b inner"], A: Inexact[Array, "m n"], *, transposed: bool = False
) -> Inexact[Array, "b outer"]:
    """`x @ A`, or `x @ A.T`."""
    if _is_for_kernel(A, x):
        return dense_times_op(A, x, transposed=transposed)
    return _times(A, x, transposed=transposed)


def times_columns(
    A: Inexact[Array, "m n"], X: Inexact[Array, "inner b"], *, transposed: bool = False
) -> Inexact[Array, "outer b"]:
    """`A @ X`, or `A.T @ X`."""
    if _is_for_kernel(A, X) and X.shape[1] <= FEW_VECTORS:
        return rows_times(X.T, A, transposed=not transposed).T
    return matmul(A.mT if transposed else A, X)


def column_norms(A: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """As `linalg.norm`: they neither overflow nor underflow."""
    return column_norms_op(A) if _is_for_kernel(A) else _norms(A)


def _is_for_kernel(A: Array, *others: Array) -> bool:
    if any(jax.export.is_symbolic_dim(size) for x in (A, *others) for size in x.shape):
        return False
    if A.dtype not in (jnp.float32, jnp.float64) or A.size < LEAST_ENTRIES:
        return False
    are_alike = all(x.ndim == 2 and x.dtype == A.dtype for x in (A, *others))
    return are_alike and A.shape[1] >= LEAST_WIDTH and is_local(A, *others)


def _times(A: Array, x: Array, *, transposed: bool, **_: Any) -> Array:
    return matmul(x, A.mT if transposed else A)


def _norms(A: Array, **_: Any) -> Array:
    return norm(A, axis=-2)


def _product(A: Any, x: Any, *, transposed: bool) -> jax.ShapeDtypeStruct:
    return rows_like(x, A.shape[not transposed])


def _suits(A: Any, x: Any, *, transposed: bool, **_: Any) -> bool:
    return A.shape[1] >= LEAST_WIDTH and (not transposed or x.shape[0] <= FEW_VECTORS)


def _on_cpu(A: Array, x: Array, *, transposed: bool, results: Any, **_: Any) -> Array:
    if not transposed or len(x) <= FEW_VECTORS // 2:
        return build.call("cpu", "dense_times", results, A, x, transposed=transposed)
    X = jnp.pad(x.T, [(0, 0), (0, FEW_VECTORS - len(x))])
    return build.call("cpu", "dense_columns", rows_like(A, FEW_VECTORS), A, X)[:, : len(x)].T


def _batch(operands: Any, axes: Any, *, transposed: bool) -> tuple[Array, int]:
    A, x = operands
    if axes[0] is not None or not is_local(A, x):
        return jax.vmap(lambda A, x: _times(A, x, transposed=transposed), tuple(axes))(A, x), 0
    x = jnp.moveaxis(x, axes[1], 0)
    product = dense_times_op(A, lax.collapse(x, 0, 2), transposed=transposed)
    return product.reshape(*x.shape[:2], product.shape[1]), 0


def _to_matrix(y: Array, _: Any, x: Array, *, transposed: bool) -> Array:
    return matmul(y.T, x) if transposed else matmul(x.T, y)


dense_times_op = Op("dense_times", _times, results=_product)
dense_times_op.implement("cpu", _on_cpu, _suits)
dense_times_op.def_vmap(_batch)
dense_times_op.def_partials(
    lambda dA, _, x, transposed: _times(dA, x, transposed=transposed),
    lambda dx, A, _, transposed: dense_times_op(A, dx, transposed=transposed),
)
dense_times_op.def_transpose(0, _to_matrix)
dense_times_op.def_transpose(
    1, lambda y, A, _, transposed: dense_times_op(A, y, transposed=not transposed)
)

column_norms_op = Op(
    "column_norms", _norms, results=lambda A: jax.ShapeDtypeStruct(A.shape[1:], A.dtype)
)
column_norms_op.implement("cpu")
