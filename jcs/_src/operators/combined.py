"""Operators stacked on one another: any few, or the real and imaginary parts of one."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jcs._src.checks import common_dtype, real_dtype
from jcs._src.linalg import norm
from jcs._src.operators.base import Operator, OperatorLike, RowwiseOperator
from jcs._src.operators.stored import to_operator


def vstack(operators: Sequence[OperatorLike]) -> Operator:
    """The operator whose rows are those of each in turn. They must have as many columns.

    Examples:
        >>> (jcs.vstack([jnp.eye(2), jcs.differences(2)]) @ jnp.array([1.0, 4.0])).tolist()
        [1.0, 4.0, 3.0, 0.0]
    """
    if not isinstance(operators, Sequence) or not operators:
        raise TypeError("operators must be a list of at least one. Call vstack([A, B]).")
    parts = tuple(to_operator(A, f"operators[{i}]") for i, A in enumerate(operators))
    if len({A.shape[1] for A in parts}) > 1:
        shapes = [A.shape for A in parts]
        raise ValueError(f"operators have the shapes {shapes}, but must have as many columns.")
    return Stacked(parts)


class Stacked(RowwiseOperator):
    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(A.shape[0] for A in self.parts), self.parts[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(*(A.dtype for A in self.parts))

    @property
    def _has_cheap_norms(self) -> bool:
        return all(A._has_cheap_norms for A in self.parts)

    def column_norms(self) -> Array:
        norms = [A.column_norms().astype(real_dtype(self.dtype)) for A in self.parts]
        return norm(jnp.stack(norms), axis=0)

    def _matvec(self, x: Array) -> Array:
        return jnp.hstack([A._matvec(x) for A in self.parts])

    def _rmatvec(self, y: Array) -> Array:
        *ends, _ = itertools.accumulate(A.shape[0] for A in self.parts)
        pairs = zip(self.parts, jnp.split(y, ends, axis=1), strict=True)
        return functools.reduce(jnp.add, (A._rmatvec(part) for A, part in pairs))

    def _atoms(self, indices: Array) -> Array:
        return jnp.hstack([A._atoms(indices).astype(self.dtype) for A in self.parts])

    @property
    def _has_cheap_atoms(self) -> bool:
        return all(A._has_cheap_atoms for A in self.parts)

    @property
    def _rows_in_use(self) -> Array | None:
        masks = [A._rows_in_use for A in self.parts]
        if (padded := next((mask for mask in masks if mask is not None), None)) is None:
            return None
        whole = [jnp.ones((*padded.shape[:-1], A.shape[0]), bool) for A in self.parts]
        pairs = zip(masks, whole, strict=True)
        return jnp.concatenate([ones if mask is None else mask for mask, ones in pairs], axis=-1)


class RealParts(Operator):
    """[Re A; Im A], which keeps the norm of Ax for real x."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.operator.shape[0], self.operator.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return real_dtype(self.operator.dtype)

    def matmat(self, X: Array) -> Array:
        product = self.operator @ X
        return jnp.concatenate([product.real, product.imag])

    def rmatmat(self, Y: Array) -> Array:
        return (self.operator.H @ lax.complex(*jnp.split(Y, 2))).real

    @property
    def _rows_in_use(self) -> Array | None:
        in_use = self.operator._rows_in_use
        return None if in_use is None else jnp.tile(in_use, 2)
