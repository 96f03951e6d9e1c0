"""Hard thresholding pursuit as one would write it in a few lines of JAX, with no guards."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg


@jax.jit(static_argnames="k")
def plain_htp(A: Any, y: jax.Array, k: int) -> jax.Array:
    """Refits by four steps of CG from the last estimate, while the residual falls by 1% a step."""

    def step(state: Any) -> Any:
        x, residual, _, count = state
        gradient = A.T @ residual
        along = jnp.where(x != 0, gradient, 0)
        length = jnp.fmin(along @ along / jnp.sum((A @ along) ** 2), 1)
        x += length * gradient
        kept = jnp.zeros_like(x).at[lax.top_k(jnp.abs(x), k)[1]].set(1)
        x, _ = cg(lambda v: kept * (A.T @ (A @ v)), kept * (A.T @ y), kept * x, tol=0, maxiter=4)
        return x, y - A @ x, residual @ residual, count + 1

    def improves(state: Any) -> jax.Array:
        _, residual, before, count = state
        return (residual @ residual < 0.98 * before) & (count < 100)

    return lax.while_loop(improves, step, (jnp.zeros(A.shape[1], y.dtype), y, jnp.inf, 0))[0]
