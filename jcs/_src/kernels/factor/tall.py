"""The QR decomposition of very many rows, by a tree (Demmel, Grigori, Hoemmen and Langou 2012).

The rounding errors of one decomposition grow with its rows, until dependent columns seem not to be.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.kernels.factor import qr
from jcs._src.kernels.runtime.target import by_target
from jcs._src.linalg import matmul

LEAF_ROWS = 2**12


def tall_qr(A: Float[Array, "m n"]) -> tuple[Float[Array, "m r"], Float[Array, "r n"]]:
    m, n = A.shape
    count = m // max(LEAF_ROWS, 16 * n)
    # A TPU runs our own QR, whose sums are accurate at any length.
    return by_target(
        lambda target: count < 2 or target.name == "tpu",
        lambda at_once: qr(A) if at_once else _by_tree(A, count),
    )


def _by_tree(A: Array, count: int) -> tuple[Array, Array]:
    m, n = A.shape
    leaves, triangles = jax.vmap(qr)(jnp.pad(A, [(0, -m % count), (0, 0)]).reshape(count, -1, n))
    Q, R = tall_qr(triangles.reshape(count * n, n))
    return matmul(leaves, Q.reshape(count, n, n)).reshape(-1, n)[:m], R
