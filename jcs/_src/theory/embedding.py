"""What an operator does to one data set, or to the subspace that it spans."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jcs._src.checks import as_inexact, common_dtype
from jcs._src.kernels.factor import svd
from jcs._src.kernels.loops import map_rows, rows_per_block
from jcs._src.kernels.programs import jit
from jcs._src.linalg import matmul, norm, reciprocal, scale
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.stored import to_operator
from jcs._src.sparse import Matrix, MatrixLike, SparseMatrix, as_data, is_sparse
from jcs._src.theory.coherence import gram_rows
from jcs._src.theory.isometry import gram_excess, spectral_radius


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
    X = as_data(X, "X", A.dtype)
    if Y is None:
        Y = jnp.zeros((X.shape[0], 1), X.dtype)
    elif not is_sparse(Y) and (Y := as_inexact(Y, "Y", X.dtype)).ndim == 1:
        Y = Y[:, None]
    Y = as_data(Y, "Y", X.dtype)
    if not A.shape[1] == X.shape[0] == Y.shape[0]:
        raise ValueError(
            f"A has {A.shape[1]} columns, X has {X.shape[0]} rows and Y has {Y.shape[0]}. "
            "A sketches the rows of X and Y, so the three must be equal."
        )
    return _subspace_distortion(A, X, Y)


def span(X: Matrix) -> Inexact[Array, "rank samples"]:
    """Orthonormal rows that span the columns of X, then zero rows; NaN if X is not finite."""
    vectors = _unit_columns(X)
    is_finite = jnp.isfinite(vectors).all()
    _, sizes, basis = svd(jnp.where(is_finite, vectors, 0))
    return jnp.where(is_finite, scale(basis, sizes > _rounding(vectors) * sizes[0], 0), jnp.nan)


def _unit_columns(X: Matrix) -> Inexact[Array, "columns samples"]:
    vectors = (X.to_dense() if isinstance(X, SparseMatrix) else X).T
    return scale(vectors, reciprocal(norm(vectors)), 0)


def _rounding(vectors: Array) -> float:
    return float(jnp.finfo(vectors.dtype).eps) * (8 + max(vectors.shape) ** 0.5)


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
    basis, extra = span(X.astype(common_dtype(X.dtype, Y.dtype))), _unit_columns(Y)
    for _ in range(2):  # a second pass removes what rounding left of the span
        extra -= matmul(matmul(extra, basis.conj().T), basis)
    sizes = norm(extra)
    extra = scale(extra, jnp.where(sizes <= _rounding(basis), 0, reciprocal(sizes)), 0)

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
