"""A label code learned from the labels."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jcs._src.checks import bounded_int, require_real, require_scalar
from jcs._src.kernels.factor import eigh
from jcs._src.kernels.tall_qr import tall_qr
from jcs._src.linalg import matmul
from jcs._src.models.inputs import all_finite, dense_if_cheap
from jcs._src.operators.base import Operator
from jcs._src.operators.stored import Dense
from jcs._src.sharding import Axes, jit_on_any_mesh, on_row_shards
from jcs._src.solvers.centred import Centred, dense_if_small
from jcs._src.solvers.ridge.solve import MAX_SUMMARY_ORDER
from jcs._src.solvers.summaries import cross_products
from jcs._src.sparse import Matrix, as_matrix

POWER_STEPS = 8
OVERSAMPLING = 16


class PrincipalCode(Dense):
    """Orthonormal rows, with the part of the mean label vector that they do not span."""

    offset: Float[Array, " n"]


def principal_code(Y: Any, m: ArrayLike, *, max_m: int | None = None) -> Operator:
    """The code whose rows are the top m right singular vectors of the centred labels.

    This is the principal label space transformation of Tai and Lin (2012). A model fitted with
    it decodes by `projection_decode`. It is exact for up to 2048 labels. Beyond that it comes
    from subspace iteration, which forms only arrays of m columns from a sparse Y.

    Args:
        Y: One row of labels for each sample, dense or sparse. NaN gives a code of NaN.
        m: The number of rows, at most the number of labels. It may be traced if `max_m` is given.
        max_m: Pads the code with zero rows to this many.

    Examples:
        >>> Y = np.array([[1, 1, 0], [0, 0, 0], [1, 1, 0]])
        >>> [round(x, 3) for x in jcs.principal_code(Y, 1).to_dense()[0].tolist()[:2]]
        [0.707, 0.707]
    """
    Y = as_matrix(dense_if_cheap(Y), "Y")
    require_real(Y.dtype, "Y", "principal_code")
    require_scalar(m, "m")
    m, max_m = bounded_int(m, max_m, "m")
    if max_m > Y.shape[1] or not Y.shape[0]:
        raise ValueError(
            f"m (or max_m) is {max_m}, but Y has shape {Y.shape}. "
            "Pass some rows of labels, and at most one row of code for each label."
        )
    return _learn(Y, m, max_m)


@jit_on_any_mesh
def _learn(Y: Matrix, m: Any, max_m: int) -> PrincipalCode:
    def directions(Y: Matrix, _: None, __: None, axes: Axes) -> tuple[Array, Array]:
        is_small = Y.shape[1] <= MAX_SUMMARY_ORDER
        centred = Centred.of(dense_if_small(Y) if is_small else Y, axes, centre=True)
        if is_small:
            return _top(cross_products(centred, centred, axes)[0], max_m), centred.mean
        return _subspace_iteration(centred, max_m, axes), centred.mean

    rows, mean = on_row_shards(directions, Y, None, None)
    # An eigenvector's sign is arbitrary. Fixing it makes the code the same on every back end.
    rows *= jnp.where(rows.max(1) < -rows.min(1), -1, 1).astype(rows.dtype)[:, None]
    rows = jnp.where(jnp.arange(max_m, dtype=m.dtype)[:, None] < m, rows, 0)
    rows = jnp.where((m >= 1) & (m <= max_m) & all_finite(mean), rows, jnp.nan)
    return PrincipalCode(rows, mean - matmul(matmul(rows, mean), rows))


def _top(gram: Array, count: int) -> Array:
    """The leading eigenvectors, one a row."""
    return eigh(gram)[1].T[::-1][:count]


def _subspace_iteration(Y: Centred, m: int, axes: Axes) -> Array:
    """Halko, Martinsson and Tropp (2011), from a fixed start so that no key is needed."""

    def step(_: Array, V: Array) -> Array:
        return tall_qr(lax.psum(Y.transpose_times(Y.times(V)), axes))[0]

    shape = Y.shape[1], min(m + OVERSAMPLING, Y.shape[1])
    V = lax.fori_loop(
        0, POWER_STEPS, step, jax.random.normal(jax.random.key(0), shape, Y.mean.dtype)
    )
    image = Y.times(V)
    return matmul(_top(lax.psum(matmul(image.T, image), axes), m), V.T)
