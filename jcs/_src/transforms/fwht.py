"""The fast Walsh-Hadamard transform."""

from jaxtyping import Array, Inexact

from jcs._src.checks import as_inexact, static_int
from jcs._src.kernels.hadamard import transform
from jcs._src.linalg import next_power_of_two
from jcs._src.sparse import DenseLike


def fwht(x: DenseLike, *, axis: int = -1) -> Inexact[Array, "..."]:
    """The orthonormal Walsh-Hadamard transform, in natural order, in n log n operations.

    yᵢ = Σⱼ (−1)^popcount(i AND j) xⱼ / √n. It keeps norms and is its own inverse.

    Args:
        x: A real or complex array. Integers and booleans are taken as floats.
        axis: The axis to transform. Its length n must be a power of two.

    Returns:
        An array of the shape of `x`.

    Examples:
        >>> jcs.fwht(jnp.array([1.0, 2.0, 3.0, 4.0])).tolist()
        [5.0, -1.0, -2.0, 0.0]
    """
    x = as_inexact(x, "x")
    if not x.ndim:
        raise ValueError("x is a single number, but fwht needs an array with at least one axis.")
    axis = static_int(axis, "axis", minimum=-x.ndim)
    if axis >= x.ndim:
        raise ValueError(f"axis must be below {x.ndim} for x of shape {x.shape}, but is {axis}.")
    n = x.shape[axis]
    if n != next_power_of_two(n):
        raise ValueError(
            f"fwht needs a power-of-two length, but got {n}. Pad to {next_power_of_two(n)}, "
            "or use srht or hadamard_rows, which pad for you."
        )
    return transform(x, axis % x.ndim)
