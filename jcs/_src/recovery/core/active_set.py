"""Least squares on a set of atoms that grows and shrinks one atom at a time."""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int32

from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.pursuit.rows import combine_rows
from jcs._src.kernels.select import argmax
from jcs._src.linalg import abs2, length, reciprocal, scale, tolerance
from jcs._src.recovery.core.signal import Flag, Index, Scalar, Signal


class Reflection(NamedTuple):
    """A Householder reflection of rows, after which the one in `slot` takes the pivot's place."""

    mirror: Inexact[Array, " w"]
    pivot: Index
    slot: Index
    is_gone: Bool[Array, " w"]

    def conj(self) -> "Reflection":
        return self._replace(mirror=self.mirror.conj())

    def __call__(self, rows: Inexact[Array, "w m"]) -> tuple[Array, Inexact[Array, " m"]]:
        """The rows that are kept, and the one that is discarded."""
        along = combine(self.mirror.conj(), rows)
        is_pivot = jnp.arange(len(rows), dtype=jnp.int32) == self.pivot
        moved, lost = (rows[i] - self.mirror[i] * along for i in (self.slot, self.pivot))
        kept = jnp.where(is_pivot[:, None], moved[None], rows - jnp.outer(self.mirror, along))
        return jnp.where(self.is_gone[:, None], 0, kept), lost


class ActiveSet(eqx.Module):
    """Atoms in slots, and the projection of a signal y onto them, updated one atom at a time.

    Row i of `inverse_factor` combines the atoms into a vector qᵢ; the qᵢ of the slots in use are
    orthonormal. It is the inverse of a QR or Cholesky factor, so no step solves a system.
    """

    indices: Int32[Array, " w"]  # n in a free slot
    inverse_factor: Inexact[Array, "w w"]
    coordinates: Inexact[Array, " w"]  # ⟨qᵢ, y⟩
    n: int = eqx.field(static=True)

    @staticmethod
    def empty(signal: Signal, capacity: int) -> "ActiveSet":
        """A set with room for so many atoms, which works on the Gram matrix if there is one."""
        D, y = signal.D, signal.y
        width = min(max(capacity, 1), *D.operator.shape)
        indices = jnp.full(width, D.n, jnp.int32)
        common = indices, jnp.zeros((width, width), y.dtype), jnp.zeros(width, y.dtype), D.n
        if D.gram is None:
            return BasisSet(*common, jnp.zeros((width, len(y)), y.dtype), y, jnp.abs(y))
        return GramSet(*common)

    @property
    def in_use(self) -> Bool[Array, " w"]:
        return self.indices < self.n

    @property
    def size(self) -> Index:
        """The number of atoms."""
        return self.in_use.sum(dtype=jnp.int32)

    @property
    def values(self) -> Inexact[Array, " w"]:
        """The least-squares coefficients of the atoms."""
        return combine(self.coordinates, self.inverse_factor)

    @property
    def free_slot(self) -> Bool[Array, " w"]:
        """Marks the slot that the next atom will take, if there is one."""
        slots = jnp.arange(len(self.indices), dtype=jnp.int32)
        return slots == jnp.where(self.in_use, len(slots), slots).min()

    @abc.abstractmethod
    def add(self, signal: Signal, index: Index, wanted: Flag) -> tuple[Self, Flag]:
        """Adds an atom if it is wanted, fits, and is independent; and says whether it did."""

    @abc.abstractmethod
    def drop(self, slot: Index, wanted: Flag) -> tuple[Self, Scalar]:
        """Frees a slot if that is wanted; and gives the rise in the squared residual."""

    @abc.abstractmethod
    def correlations(self, signal: Signal) -> Inexact[Array, " n"]:
        """The inner product of every atom with the residual."""

    @abc.abstractmethod
    def correlate(self, signal: Signal, coordinates: Array) -> Inexact[Array, " n"]:
        """The inner product of every atom with Σ coordinates[i] · qᵢ."""

    @abc.abstractmethod
    def residual_norm(self, signal: Signal) -> Scalar: ...

    @abc.abstractmethod
    def is_resolved(self, signal: Signal, correlation: Scalar) -> Flag:
        """Whether a correlation can be told from rounding error."""

    @abc.abstractmethod
    def solution(self, signal: Signal, shrinkage: Array | float = 0) -> tuple[Array, Scalar]:
        """The coefficients and their residual norm, as accurately as the set allows.

        `shrinkage` is the part of the projection, in coordinates, to leave unexplained.
        """

    def cleared(self, signal: Signal) -> tuple[Array, Scalar]:
        """`solution`, without the values that are rounding error."""
        values, residual_norm = self.solution(signal)
        if isinstance(self, GramSet):
            return values, residual_norm
        return signal._cleared(self.indices, values, residual_norm)

    def _extended(
        self, index: Index, wanted: Flag, overlap: Array, pivot: Scalar, along: Array, limit: float
    ) -> tuple[Self, Array, Flag]:
        """Fills the free slot with an atom Σ overlap[i] · qᵢ + v, with ‖v‖ = pivot, ⟨v, y⟩ = along.

        The atom is dependent if cancellation would magnify errors by more than `limit`. Also
        returned is 1/pivot at the slot filled, and 0 elsewhere.
        """
        slot = self.free_slot
        row = slot.astype(overlap.dtype) - combine(overlap, self.inverse_factor)
        added = wanted & slot.any() & (length(row) < limit * pivot)
        spike = jnp.where(slot & added, reciprocal(pivot), 0).astype(overlap.dtype)
        active = dataclasses.replace(
            self,
            indices=jnp.where(slot & added, index, self.indices),
            inverse_factor=self.inverse_factor + jnp.outer(spike, row),
            coordinates=self.coordinates + spike * along,
        )
        return active, spike, added

    def _reflected(self, slot: Index, wanted: Flag) -> tuple[Self, Reflection, Array]:
        """Reflects the qᵢ so that only one involves the atom in `slot`, and discards that one.

        Also returned are the reflection and the coordinate lost.
        """
        slots = jnp.arange(len(self.indices), dtype=jnp.int32)
        column = jnp.where(wanted, self.inverse_factor[:, slot], 0)
        # Any other pivot would spread the errors of the large rows over the small ones (Powell and
        # Reid 1969), and each atom added later would magnify them.
        pivot = jnp.where(wanted, argmax(jnp.abs(column)), slot)
        phase = jnp.where(column[pivot] == 0, 1, jnp.sign(column[pivot]))
        mirror = column + jnp.where(slots == pivot, scale(phase, length(column)), 0)
        mirror = scale(mirror, 2**0.5 * reciprocal(length(mirror)))
        is_gone = (slots == slot) & wanted
        reflection = Reflection(mirror, pivot, slot, is_gone)
        coordinates, lost = reflection.conj()(self.coordinates[:, None])
        active = dataclasses.replace(
            self,
            indices=jnp.where(is_gone, self.n, self.indices),
            inverse_factor=jnp.where(is_gone[None], 0, reflection(self.inverse_factor)[0]),
            coordinates=coordinates[:, 0],
        )
        return active, reflection, jnp.where(wanted, lost[0], 0)


class BasisSet(ActiveSet):
    """Keeps the qᵢ and the residual: accurate for any atoms, at one product with A a step."""

    basis: Inexact[Array, "w m"]
    residual: Inexact[Array, " m"]
    traffic: Float[Array, " m"]  # the largest terms summed in each row, which set its rounding

    def add(self, signal: Signal, index: Index, wanted: Flag) -> tuple[Self, Flag]:
        atom = signal.D.atoms(index[None])[0].astype(signal.y.dtype)
        overlap, rest = self._orthogonalized(atom)
        along = (rest.conj() * self.residual).sum()
        limit = 1 / tolerance(atom.dtype)
        active, spike, added = self._extended(index, wanted, overlap, length(rest), along, limit)
        q = rest * spike.sum()
        basis = self.basis.at[jnp.argmax(self.free_slot)].add(q)
        active = dataclasses.replace(active, basis=basis)
        # Projecting on all the qᵢ keeps the residual orthogonal to them however small it gets.
        _, residual = active._split(self.residual - q * along * spike.sum())
        traffic = jnp.maximum(self.traffic, jnp.abs(residual))
        return dataclasses.replace(active, residual=residual, traffic=traffic), added

    def drop(self, slot: Index, wanted: Flag) -> tuple[Self, Scalar]:
        active, reflection, lost = self._reflected(slot, wanted)
        basis, q = reflection(self.basis)
        residual = self.residual + lost * q
        return dataclasses.replace(active, basis=basis, residual=residual), abs2(lost)

    def correlations(self, signal: Signal) -> Array:
        return signal.D.correlate(self.residual)

    def correlate(self, signal: Signal, coordinates: Array) -> Array:
        return signal.D.correlate(combine(coordinates, self.basis))

    def residual_norm(self, signal: Signal) -> Scalar:
        return length(self.residual)

    def is_resolved(self, signal: Signal, correlation: Scalar) -> Flag:
        rounding = jnp.minimum(self.rounding(self.residual), signal.negligible)
        return (length(self.residual) > rounding) & (correlation >= 0)

    def rounding(self, direction: Inexact[Array, " m"]) -> Scalar:
        """The most rounding error that the residual can have along a direction.

        Judging by ‖y‖ alone would let one large row pass all the others off as rounding error.
        """
        along = (jnp.abs(direction) * self.traffic).sum() * reciprocal(length(direction))
        return tolerance(along.dtype) * along

    def solution(self, signal: Signal, shrinkage: Array | float = 0) -> tuple[Array, Scalar]:
        atoms = signal.D.atoms(self.indices).astype(signal.y.dtype)
        values = combine(self.coordinates - shrinkage, self.inverse_factor)
        # One refinement against the atoms themselves removes the drift of many updates.
        error = overlaps(self.basis, signal.y - combine(values, atoms)) - shrinkage
        values += combine(error, self.inverse_factor)
        return values, length(signal.y - combine(values, atoms))

    def _orthogonalized(self, atom: Array) -> tuple[Array, Array]:
        """Gram-Schmidt, twice: once leaves an error that grows with the condition number."""
        overlap, rest = self._split(atom)
        remainder, rest = self._split(rest)
        return overlap + remainder, rest

    def _split(self, vector: Array) -> tuple[Array, Array]:
        coordinates = overlaps(self.basis, vector)
        return coordinates, vector - combine(coordinates, self.basis)


def gram_growth_limit(dtype: DTypeLike) -> float:
    """On the Gram matrix, errors grow by its square, which leaves two thirds of the digits."""
    return float(jnp.finfo(dtype).eps) ** (-1 / 6)


class GramSet(ActiveSet):
    """Works on the Gram matrix alone (Rubinstein, Zibulevsky and Elad 2008): no product with A.

    The Gram matrix squares the condition number, so this refuses atoms that are merely close to
    dependent, and the search is then repeated with a `BasisSet`.
    """

    def add(self, signal: Signal, index: Index, wanted: Flag) -> tuple[Self, Flag]:
        assert signal.D.gram is not None
        inner = signal.D.gram.at[index, self.indices].get(mode="clip")
        overlap = overlaps(self.inverse_factor, inner)
        pivot = jnp.sqrt(jnp.maximum(signal.D.gram[index, index].real - abs2(overlap).sum(), 0))
        along = signal.correlations[index] - (overlap.conj() * self.coordinates).sum()
        active, _, added = self._extended(index, wanted, overlap, pivot, along, self.limit)
        return active, added

    @property
    def limit(self) -> float:
        return gram_growth_limit(self.inverse_factor.dtype)

    def drop(self, slot: Index, wanted: Flag) -> tuple[Self, Scalar]:
        active, _, lost = self._reflected(slot, wanted)
        return active, abs2(lost)

    def correlations(self, signal: Signal) -> Array:
        return signal.correlations - self._mix(self.values, signal.D.gram)

    def correlate(self, signal: Signal, coordinates: Array) -> Array:
        return self._mix(combine(coordinates, self.inverse_factor), signal.D.gram)

    def residual_norm(self, signal: Signal) -> Scalar:
        return self.solution(signal)[1]

    def is_resolved(self, signal: Signal, correlation: Scalar) -> Flag:
        return correlation > signal.negligible

    def solution(self, signal: Signal, shrinkage: Array | float = 0) -> tuple[Array, Scalar]:
        values = signal.denoised(combine(self.coordinates - shrinkage, self.inverse_factor))
        return values, length(signal.y - self._mix(values, signal.D.table))

    def _mix(self, weights: Array, table: Array | None) -> Array:
        """Σ weights[i] · table[indices[i]]."""
        assert table is not None
        return combine_rows(table, self.indices, weights)


def active_set_of(signal: Signal, indices: Int32[Array, " w"]) -> tuple[ActiveSet, Flag]:
    """The set of the given atoms, taken in order, and whether any was left out as dependent."""

    def add(slot: Index, active: ActiveSet) -> ActiveSet:
        return active.add(signal, indices[slot], indices[slot] < signal.D.n)[0]

    wanted = indices < signal.D.n
    end = jnp.where(wanted, jnp.arange(len(indices), dtype=jnp.int32) + 1, 0).max()
    active = lax.fori_loop(jnp.int32(0), end, add, ActiveSet.empty(signal, len(indices)))
    return active, active.size < wanted.sum(dtype=jnp.int32)
