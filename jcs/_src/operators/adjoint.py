"""Checking that an operator's two products are adjoint."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jcs._src.checks import as_key, is_traced
from jcs._src.operators.base import OperatorLike
from jcs._src.operators.probes import adjoint_error
from jcs._src.operators.stored import to_operator


def check_adjoint(key: PRNGKeyArray, A: OperatorLike) -> Float[Array, ""]:
    """The relative difference between ⟨Ax, y⟩ and ⟨x, Aᴴy⟩, for random x and y.

    Raises:
        ValueError: They agree to less than half the digits. Under `jit` or `vmap` it cannot raise,
            and only returns the difference.

    Examples:
        >>> bool(jcs.check_adjoint(jax.random.key(0), jcs.differences((4, 5))) < 1e-5)
        True
    """
    difference, ratio = adjoint_error(as_key(key), to_operator(A, "A"))
    if not is_traced(difference) and not difference <= jnp.finfo(difference.dtype).eps ** 0.5:
        raise ValueError(
            f"The adjoint of A is wrong: ⟨x, Aᴴy⟩ differs from ⟨Ax, y⟩ by {difference:.2g} of the "
            f"larger, and is {ratio:.3g} times as large. Check its scale, its conjugates and its "
            "boundaries, and that A is linear and finite; or let from_functions derive it."
        )
    return difference
