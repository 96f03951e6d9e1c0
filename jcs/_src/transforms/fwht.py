"""The fast Walsh-Hadamard transform."""

from typing import Any

import jax.numpy as jnp
import scipy.linalg
from jaxtyping import Array, Float, Inexact, Int32

from jcs._src.checks import as_inexact
from jcs._src.linalg import matmul, scale


def fwht(x: Any, *, axis: int = -1) -> Inexact[Array, "..."]:
    """The orthonormal Walsh-Hadamard transform along `axis`, in natural order."""
    x = jnp.moveaxis(as_inexact(x, "x"), axis, -1)
    n = x.shape[-1]
    if n & (n - 1) or not n:
        raise ValueError(
            f"fwht needs a power-of-two length, but got {n}. Pad to {next_power_of_two(n)}, "
            "or use srht or hadamard_rows, which pad for you."
        )
    y, rest = x, n
    while rest > 1:
        radix = min(rest, 32)
        H = jnp.asarray(scipy.linalg.hadamard(radix), x.dtype)
        y = matmul(y.reshape(-1, n // radix, radix), H).swapaxes(-1, -2)
        rest //= radix
    return jnp.moveaxis(y.reshape(x.shape) * n**-0.5, -1, axis)


def next_power_of_two(n: int) -> int:
    return 1 << max(n - 1, 0).bit_length()


def sampled_hadamard(
    x: Inexact[Array, "..."], signs: Float[Array, " n"] | None, rows: Int32[Array, " m"], axis: int
) -> Inexact[Array, "..."]:
    """`H[rows, :n] @ (signs * x)` along `axis` (0 or -1), for the ±1 Hadamard matrix H."""
    x = jnp.moveaxis(x if signs is None else scale(x, signs, axis), axis, -1)
    size = next_power_of_two(x.shape[-1])
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])])
    return jnp.moveaxis(fwht(x)[..., rows] * size**0.5, -1, axis)
