"""The two costly steps of the normal equations, which the native kernel takes at modest sizes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jcs._src.linalg import matmul
from jcs._src.native.primitive import define

MAX_NATIVE_ORDER = 1024  # the kernel factorises on one thread, and sums on one for each p rows


def gram_matrix(X: Float[Array, "n p"]) -> Float[Array, "p p"]:
    """XᵀX."""
    is_tall = len(X) >= 4 * X.shape[1]
    return _gram_p.bind(X) if is_tall and _suits_kernel(X) else _gram(X)


def inverse_cholesky(gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """L⁻¹, for the lower triangle L with LLᵀ = `gram`. It is not finite if there is no such L."""
    return _inverse_p.bind(gram) if _suits_kernel(gram) else _inverse(gram)


def _suits_kernel(M: Array) -> bool:
    return M.shape[1] <= MAX_NATIVE_ORDER and jax.typeof(M).sharding.mesh.empty


def _gram(X: Array, **_: Any) -> Array:
    return matmul(X.T, X)


def _inverse(gram: Array, **_: Any) -> Array:
    lower = lax.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True)


def _define_square(name: str, in_jax: Callable[..., Array]) -> Primitive:
    """A primitive from n×p to p×p, which leaves derivatives and `vmap` to `in_jax`."""
    primitive = define(name, in_jax)
    primitive.def_abstract_eval(lambda M: M.update(shape=(M.shape[1], M.shape[1])))
    ad.defjvp(primitive, lambda tangent, M: jax.jvp(in_jax, (M,), (tangent,))[1])
    batching.primitive_batchers[primitive] = lambda Ms, dims: (jax.vmap(in_jax, dims[0])(*Ms), 0)
    return primitive


_gram_p = _define_square("jcs_gram", _gram)
_inverse_p = _define_square("jcs_inverse_cholesky", _inverse)
