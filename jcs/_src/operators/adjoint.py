"""Checking that an operator's two products are adjoint."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jcs._src.checks import as_key, is_built_in, is_traced, real_dtype
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.functions import Functions
from jcs._src.operators.probes import adjoint_error, adjoint_fault
from jcs._src.operators.stored import to_operator

ADVICE = (
    "Check its scale, its conjugates and its boundaries, and that the operator is linear and "
    "finite; or let from_functions derive it."
)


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
            f"larger, and is {ratio:.3g} times as large. {ADVICE}"
        )
    return difference


def probe_adjoints(A: Operator) -> list[Bool[Array, ""]]:
    """Tries each part of A that a user wrote, by itself, so that no larger part can hide it.

    A wrong adjoint raises. For each part that is traced, the result says whether it is right.
    """
    return [fault <= 0 for fault in _faults(A) if is_traced(fault)]


def probed(A: Operator) -> Operator:
    """A, for a function that reads only its adjoint. It is NaN unless that can stand for A."""
    if not (faults := [fault for fault in _faults(A) if is_traced(fault) or float(fault)]):
        return A
    return A * jnp.where(
        jnp.stack([fault != 0 for fault in faults]).any(),
        jnp.nan,
        jnp.ones((), real_dtype(A.dtype)),
    )


def _faults(A: Operator) -> Iterator[Float[Array, ""]]:
    for part in filter(_is_users, jax.tree.leaves(A, is_leaf=_is_users)):
        arrays, static = eqx.partition(part, eqx.is_array)
        fault = adjoint_fault(eqx.combine(lax.stop_gradient(arrays), static))
        if not is_traced(fault) and not float(fault) <= 0:
            kind = "operator" if isinstance(part, Functions) else type(part).__name__
            raise ValueError(
                f"The adjoint of the {part.shape[0]}×{part.shape[1]} {kind} is wrong: ⟨x, Aᴴy⟩ "
                f"differs from ⟨Ax, y⟩ by {fault:.2g} of the larger. {ADVICE}"
            )
        yield fault


def _is_users(node: Any) -> bool:
    return isinstance(node, Functions) or (isinstance(node, Operator) and not is_built_in(node))
