"""Operators made of others: chosen rows, sums, stacks, and real parts."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from jcs._src.checks import as_array, common_dtype, is_traced, real_dtype
from jcs._src.linalg import norm
from jcs._src.operators.base import Operator, OperatorLike, RowwiseOperator
from jcs._src.operators.masks import refuse_mask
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


def added(left: Operator, right: Any) -> Operator:
    if not isinstance(right, Operator):
        raise TypeError(
            f"An operator can only be added to an operator, not to a {type(right).__name__}. "
            "Wrap a matrix with jcs.as_operator, or a vector with jcs.diagonal."
        )
    if left.shape != right.shape:
        raise ValueError(f"Operators of the shapes {left.shape} and {right.shape} do not add.")
    return Sum(left, right)


def indexed(A: Operator, index: Any) -> Operator:
    """`A[rows]`, or `A[rows, columns]` where one of the two is a slice."""
    index = index if isinstance(index, tuple) else (index,)
    if len(index) == 1:
        return _chosen(A, index[0], "rows")
    if len(index) != 2 or not any(isinstance(part, slice) for part in index):
        raise IndexError("Index an operator as A[rows] or A[:, columns], with lists or arrays.")
    return _chosen(_chosen(A, index[0], "rows").T, index[1], "columns").T


def _chosen(A: Operator, index: Any, name: str) -> Operator:
    m = A.shape[0]
    if isinstance(index, slice) and index == slice(None):
        return A
    rows = as_array(np.arange(m)[index] if isinstance(index, slice) else index, name)
    if rows.dtype == bool:
        if is_traced(rows) or rows.shape != (m,):
            raise IndexError(
                f"A mask of {name} must be {m} booleans that are not traced, but has shape "
                f"{rows.shape}. Flatten it; or if it is traced, use jcs.diagonal(mask) @ A."
            )
        rows = np.flatnonzero(rows)
    if rows.ndim != 1 or not rows.size:
        raise IndexError(f"{name} has shape {rows.shape}, but must be a vector of one or more.")
    if not jnp.issubdtype(rows.dtype, jnp.integer):
        raise TypeError(f"{name} must be integers, but has dtype {rows.dtype}. A mask is bool.")
    rows = refuse_mask(rows, m, name, "mask != 0, or under jit use jcs.diagonal(mask) @ A")
    if not is_traced(rows):
        rows = np.asarray(rows)
        if rows.min() < -m or rows.max() >= m:
            raise IndexError(f"{name} run from {rows.min()} to {rows.max()}, outside 0..{m - 1}.")
    rows = rows.astype(np.int32)
    rows = jnp.where((rows >= -m) & (rows < m), rows % m, m)
    own = A._with_rows(rows)
    return Rows(A, rows) if own is None else own


class Rows(RowwiseOperator):
    """`operator[rows]`. The index m gives a row of NaN."""

    operator: Operator
    rows: Int32[Array, " r"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.operator.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.operator.dtype

    def column_norms(self) -> Array:
        if (size := self.operator._entry_size) is None:
            return super().column_norms()
        entries = jnp.full((1, self.operator.shape[0]), size, real_dtype(self.dtype))
        return jnp.full(self.shape[1], norm(self._pick(entries)[0]))

    def _pick(self, y: Array) -> Array:
        return y.at[:, self.rows].get(mode="fill", fill_value=np.nan)

    def _matvec(self, x: Array) -> Array:
        return self._pick(self.operator._matvec(x))

    def _rmatvec(self, y: Array) -> Array:
        m = self.operator.shape[0]
        y = jnp.where(self.rows[None] < m, y, jnp.nan)
        spread = jnp.zeros((len(y), m), y.dtype).at[:, self.rows].add(y, mode="clip")
        return self.operator._rmatvec(spread)

    def _atoms(self, indices: Array) -> Array:
        return self._pick(self.operator._atoms(indices))

    @property
    def _rows_in_use(self) -> Array | None:
        in_use = self.operator._rows_in_use
        return None if in_use is None else jnp.take_along_axis(in_use, self.rows, -1, mode="clip")


class Sum(RowwiseOperator):
    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(self.left.dtype, self.right.dtype)

    def _matvec(self, x: Array) -> Array:
        return self.left._matvec(x) + self.right._matvec(x)

    def _rmatvec(self, y: Array) -> Array:
        return self.left._rmatvec(y) + self.right._rmatvec(y)

    def _atoms(self, indices: Array) -> Array:
        return jnp.add(*(A._atoms(indices).astype(self.dtype) for A in (self.left, self.right)))

    @property
    def _has_cheap_atoms(self) -> bool:
        return self.left._has_cheap_atoms and self.right._has_cheap_atoms

    @property
    def _rows_in_use(self) -> Array | None:
        left, right = self.left._rows_in_use, self.right._rows_in_use
        return None if left is None or right is None else left | right


class Stacked(RowwiseOperator):
    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(A.shape[0] for A in self.parts), self.parts[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(*(A.dtype for A in self.parts))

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
