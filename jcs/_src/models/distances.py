"""Squared distances, right wherever a Gaussian kernel of them is not negligible.

‖x‖² + ‖z‖² − 2x·z is one product, but far from the origin it cancels to noise. So the origin moves
to the data, and the pairs that are still in doubt are measured from their differences.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jcs._src.kernels.runtime.loops import map_rows, replace_if, rows_per_block
from jcs._src.linalg import central_row, matmul
from jcs._src.sharding import whole_beyond
from jcs._src.solvers.centred import dense_if_small, origin_of_sparse, row_squares, shifted_sparse
from jcs._src.solvers.ridge.derivatives import with_derivative_of
from jcs._src.sparse import Matrix, SparseMatrix

FEW_FEATURES = 4  # differences are then as quick as the product
MAX_ERROR = 16  # times eps, in an entry of the kernel; a long sum may add a few times that


class Points(NamedTuple):
    original: Matrix
    origin: Float[Array, " p"]
    moved: Matrix
    squares: Float[Array, " points"]  # of the moved rows

    @classmethod
    def of(cls, Z: Matrix) -> "Points":
        Z = dense_if_small(Z)
        if not isinstance(Z, SparseMatrix):
            Z = whole_beyond(Z, 0)  # every row meets every point
            origin = central_row(Z)
            moved = Z - origin[None]
            return cls(Z, origin, moved, row_squares(moved))
        origin = origin_of_sparse(Z)
        moved = shifted_sparse(Z, origin)
        return cls(Z, origin, moved, row_squares(moved))


def squared_distances(
    x: Float[Array, "rows p"], points: Points, length: Float[Array, ""]
) -> Float[Array, "rows points"]:
    """From each row to each point, for a kernel of this length."""
    Z, p = points.original, x.shape[1]
    if p <= FEW_FEATURES and not isinstance(Z, SparseMatrix):
        return jnp.asarray(sum(jnp.square(x[:, None, j] - Z[None, :, j]) for j in range(p)))
    moved = x - points.origin[None]
    M = points.moved
    products = (M @ moved.T).T if isinstance(M, SparseMatrix) else matmul(moved, M.T)
    squares = row_squares(moved)
    expanded = squares[:, None] + points.squares[None] - 2 * products
    fixed = lax.stop_gradient((expanded, x, Z, squares, points.squares, length))
    return with_derivative_of(_remeasured(*fixed), expanded)


def _remeasured(
    D: Array, x: Array, Z: Matrix, x_squares: Array, z_squares: Array, length: Array
) -> Array:
    rows, p = x.shape
    eps = jnp.finfo(D.dtype).eps

    def in_doubt() -> Bool[Array, "rows points"]:
        """The error of an entry is its value times eps·sizes. Overflow is in doubt too."""
        sizes = (x_squares[:, None] + z_squares[None]) / length**2
        is_far = D / length**2 - 16 * eps * sizes >= 2 * jnp.log(sizes / MAX_ERROR)
        return ~((sizes <= MAX_ERROR) | is_far) & jnp.isfinite(x).all(1, keepdims=True)

    def one_for_each_row(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        D, doubts, turns = state
        index = lax.argmax(doubts, 1, jnp.int32)
        chosen = jax.nn.one_hot(index, Z.shape[0], dtype=bool)
        z = chosen.astype(D.dtype) @ Z if isinstance(Z, SparseMatrix) else Z[index]
        return jnp.where(chosen, jnp.square(x - z).sum(1)[:, None], D), doubts & ~chosen, turns + 1

    def remeasure() -> Array:
        # A few turns serve for a row itself and its twins. Beyond p/8, all pairs cost no more.
        most = Z.shape[0] if isinstance(Z, SparseMatrix) else max(1, p // 8)
        start = D, in_doubt(), jnp.int32(0)
        end, doubts, _ = lax.while_loop(
            lambda s: s[1].any() & (s[2] < most), one_for_each_row, start
        )
        if isinstance(Z, SparseMatrix):
            return end
        return replace_if(doubts.any(), end, partial(_from_differences, x, Z))

    # NaN among the points spoils every distance, and measuring again would not help.
    is_wide = (x_squares + z_squares.max() > MAX_ERROR * length**2).any()
    return replace_if(is_wide, D, remeasure) if rows else D


def _from_differences(x: Array, Z: Array) -> Array:
    return map_rows(lambda x: jnp.square(x[:, None] - Z[None]).sum(2), x, rows_per_block(Z.size))
