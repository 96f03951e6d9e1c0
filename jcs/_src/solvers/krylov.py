"""The leading singular vectors, by block Krylov iteration (Musco and Musco 2015)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, PRNGKeyArray

from jcs._src.kernels.factor import cholesky, qr, svd
from jcs._src.kernels.tall_qr import tall_qr
from jcs._src.linalg import matmul, norm, reciprocal, scale
from jcs._src.sharding import Axes

Product = Callable[[Array], Array]

OVERSAMPLING = 10
STEPS = 3


def leading_triplets(
    key: PRNGKeyArray,
    times: Product,
    adjoint_times: Product,
    like: jax.ShapeDtypeStruct,
    rank: int,
    axes: Axes,
    *,
    steps: int = STEPS,
) -> tuple[Inexact[Array, "rows rank"], Array, Inexact[Array, "rank p"]]:
    """U, s and Vᴴ, from 2·steps + 2 products. `like` and U are this device's rows of the matrix."""
    width = rank + OVERSAMPLING
    if (steps + 1) * width >= like.shape[1]:
        U, sigma, Vh = _thin_svd(times(jnp.eye(like.shape[1], dtype=like.dtype)), axes)
        return U[:, :rank], sigma[:rank], Vh[:rank]

    start, *keys = jax.random.split(key, steps + 2)
    start = jax.random.fold_in(start, lax.axis_index(axes) if axes else 0)
    image = jax.random.normal(start, (like.shape[0], width), like.dtype)
    bases, images, sizes = [], [], []
    for key in keys:
        bases.append(_new_basis(key, lax.psum(adjoint_times(image), axes), bases))
        image = times(bases[-1])
        size = norm(image, axis=0)
        sizes.append(lax.stop_gradient(norm(lax.all_gather(size, axes), 0) if axes else size))
        image = scale(image, reciprocal(sizes[-1]), 1)
        images.append(image)

    # The columns fall in size as the singular values do, so scaling saves the small ones.
    Y, sizes = jnp.hstack(images), jnp.concatenate(sizes)
    gram = lax.psum(matmul(Y.T.conj(), Y), axes)
    ridge = max(len(gram), 64) * float(jnp.finfo(like.dtype).eps)
    R = cholesky(gram + ridge * jnp.eye(len(gram), dtype=like.dtype)).T.conj()
    best = svd(scale(R, sizes, 1))[2][:rank]
    U, sigma, turn = _thin_svd(matmul(Y, scale(best.T.conj(), sizes, 0)), axes)
    return U, sigma, matmul(matmul(turn, best), jnp.hstack(bases).T.conj())


def _new_basis(key: PRNGKeyArray, Z: Array, earlier: list[Array]) -> Array:
    """Orthonormal columns for the part of Z that is outside the earlier ones."""
    if not earlier:
        return tall_qr(Z)[0]
    V = jnp.hstack(earlier)

    def outside(Z: Array) -> Array:
        return Z - matmul(V, matmul(V.T.conj(), Z))

    # If the matrix has run out of rank, rounding error of our own gives new directions.
    dust = float(jnp.finfo(Z.dtype).eps) / len(Z) ** 0.5 * jax.random.normal(key, Z.shape, Z.dtype)
    Z = scale(Z, lax.stop_gradient(reciprocal(norm(Z, axis=0))), 1) + 4 * dust
    for _ in range(2):  # once leaves an error that grows with what cancels
        Z = tall_qr(outside(Z))[0]
    return outside(Z)


def _thin_svd(Y: Array, axes: Axes) -> tuple[Array, Array, Array]:
    Q, R = tall_qr(Y)
    if axes:
        stacked, count = qr(lax.all_gather(R, axes, tiled=True)), len(R)
        own = lax.dynamic_slice_in_dim(stacked[0], lax.axis_index(axes) * count, count)
        Q, R = matmul(Q, own), stacked[1]
    U, sigma, Vh = svd(R)
    return matmul(Q, U), sigma, Vh
