"""Where basis pursuit stops working."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float

from jcs._src.kernels.runtime.programs import jit
from jcs._src.theory.arguments import at_most, positive


def donoho_tanner(m_over_n: ArrayLike) -> Float[Array, "..."]:
    """The largest k/m at which basis pursuit recovers most signed k-sparse vectors.

    This is the weak threshold of Donoho and Tanner (2009), for Gaussian matrices as n grows. With
    φ and Φ the normal density and distribution, it is the curve k/m = 1 − zΦ(−z)/φ(z),
    m/n = 2φ(z)/(z + 2φ(z)·k/m), over z ≥ 0 (Donoho, Maleki and Montanari 2009).

    Examples:
        >>> round(float(jcs.theory.donoho_tanner(0.5)), 3)
        0.386
    """
    (ratio,) = positive(m_over_n=m_over_n, or_zero=("m_over_n",))
    return _threshold(at_most(ratio, 1, "m_over_n", "1"))


@jit
def _threshold(ratio: Array) -> Array:
    target = jnp.log(jnp.where(ratio > 0, ratio, 1))

    def bisect(surplus: Callable[[Array], Array], zero: Array) -> Array:
        def halve(_: Array, state: tuple[Array, float]) -> tuple[Array, float]:
            z, step = state
            return jnp.where(surplus(z + step) > 0, z + step, z), step / 2

        return lax.fori_loop(0, 60, halve, (zero, 20.0))[0]

    z = lax.custom_root(
        lambda z: _curve(z)[0] - target,
        jnp.zeros_like(ratio),
        bisect,
        lambda slope, y: y / slope(jnp.ones_like(y)),
    )
    return jnp.where(ratio > 0, _curve(z)[1], ratio)


def _curve(z: Array) -> tuple[Array, Array]:
    """ln(m/n) and k/m."""
    log_density = -(z**2 + jnp.log(2 * jnp.pi)) / 2
    sparsity = 1 - z * jnp.exp(log_ndtr(-z) - log_density)
    return log_density - jnp.log(z / 2 + jnp.exp(log_density) * sparsity), sparsity
