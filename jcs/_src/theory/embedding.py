"""What an operator does to one data set, or to the subspace that it spans."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.checks import as_array, common_dtype
from jcs._src.kernels.runtime.loops import map_rows, rows_per_block
from jcs._src.kernels.runtime.programs import jit
from jcs._src.linalg import matmul, norm, reciprocal
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.stored import to_operator
from jcs._src.sparse import Matrix, MatrixLike, as_data, is_sparse
from jcs._src.theory.coherence import gram_rows
from jcs._src.theory.isometry import gram_excess, spectral_radius
from jcs._src.theory.spans import Columns, as_spanning, span


class Distortion(eqx.Module):
    """The worst change that an operator makes to a data set.

    Attributes:
        norms: The largest |‖Ax‖²/‖x‖² − 1| over the points that are not zero.
        inner_products: The largest |⟨Ax, Ax′⟩ − ⟨x, x′⟩|/R² over all pairs, x′ = x included, where
            R is the largest ‖x‖. It can stand for the RIP constant in the bounds on learning.
    """

    norms: Float[Array, ""]
    inner_products: Float[Array, ""]


def distortion(A: OperatorLike, X: MatrixLike) -> Distortion:
    """How far `X @ A.T` is from keeping the norms and inner products of the rows of X.

    X may be sparse. All pairs are compared, in blocks.

    Examples:
        >>> found = jcs.theory.distortion([[1, 0]], [[2, 0], [0, 1]])
        >>> float(found.norms), float(found.inner_products)
        (1.0, 0.25)
    """
    A = to_operator(A, "A")
    X = as_data(X, "X", A.dtype)
    return _distortion(X, X @ A.T)


def subspace_distortion(
    A: OperatorLike, X: MatrixLike, Y: MatrixLike | None = None
) -> Float[Array, ""]:
    """The largest |‖Az‖²/‖z‖² − 1| over the span of the columns of X, for a sketch A of its rows.

    With Y, it is the largest over the spans of X and each column of Y. If that is η < 1, least
    squares on the sketch has at most (1 + η)/(1 − η) times the best loss (Gong, Yuan and Bao
    2021). It takes a dense singular value decomposition of X.

    Examples:
        >>> round(float(jcs.theory.subspace_distortion([[1, 0]], [[3], [4]])), 3)
        0.64
    """
    A = to_operator(A, "A")
    X = as_spanning(X, "X", A.dtype)
    if Y is None:
        Y = jnp.zeros((X.shape[0], 1), X.dtype)
    elif not is_sparse(Y) and (Y := as_array(Y, "Y")).ndim == 1:
        Y = Y[:, None]
    Y = as_spanning(Y, "Y", X.dtype)
    if not A.shape[1] == X.shape[0] == Y.shape[0]:
        raise ValueError(
            f"A has {A.shape[1]} columns, X has {X.shape[0]} rows and Y has {Y.shape[0]}. "
            "A sketches the rows of X and Y, so the three must be equal."
        )
    return _subspace_distortion(A, X, Y)


@jit
def _distortion(X: Matrix, Z: Array) -> Distortion:
    points, images = to_operator(X.T, "X"), to_operator(Z.T, "X")
    before, after = points.column_norms(), images.column_norms()
    weights = jnp.full_like(before, reciprocal(before.max()))

    def worst(rows: Array) -> Array:
        return jnp.abs(gram_rows(images, rows, weights) - gram_rows(points, rows, weights)).max(-1)

    rows = jnp.arange(len(Z), dtype=jnp.int32)
    changes = map_rows(worst, rows, rows_per_block(max(*X.shape, Z.shape[1])))
    growth = jnp.where(before == 0, 1, after * reciprocal(before)) ** 2
    return Distortion(jnp.abs(growth - 1).max(), changes.max())


@jit
def _subspace_distortion(A: Operator, X: Matrix, Y: Matrix) -> Array:
    X, Y = (M.astype(common_dtype(X.dtype, Y.dtype)) for M in (X, Y))
    basis = span(X)
    extra = Columns.of(Y).less(Columns.of(X).pivot()).beyond(basis)

    images, extra_images = A._matvec(basis), A._matvec(extra)
    shared = gram_excess(images) - gram_excess(basis)  # zero rows then count as undistorted
    borders = matmul(extra_images, images.conj().T)
    corners = (norm(extra_images) ** 2 - norm(extra) ** 2).astype(basis.dtype)

    def bordered(block: tuple[Array, Array]) -> Array:
        border, corner = block
        inside = jnp.broadcast_to(shared, (len(border), *shared.shape))
        rows = [[inside, border[:, :, None]], [border.conj()[:, None, :], corner[:, None, None]]]
        return spectral_radius(jnp.block(rows))

    return map_rows(bordered, (borders, corners), rows_per_block(shared.size)).max()
