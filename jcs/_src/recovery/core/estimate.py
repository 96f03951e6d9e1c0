"""A sparse estimate of one signal, and the moves that improve it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int32

from jcs._src.kernels.factor import cholesky, solve_cholesky
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.support.xla import SOLVES, joined, pruned
from jcs._src.linalg import length, matmul, reciprocal, scale
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.signal import Index, Scalar, Signal
from jcs._src.recovery.core.support import Support

ROUGH_STEPS = 32  # of conjugate gradients, at most, in a fit that only serves to choose atoms
ROUGHNESS = 1 / 8  # the error of such a fit, as a share of that which its residual causes anyway


class Estimate(NamedTuple):
    """A few atoms and their values, for a search that renews its whole support at each step."""

    indices: Int32[Array, " w"]
    values: Inexact[Array, " w"]
    residual_norm: Scalar
    residual: Inexact[Array, " m"] | None  # which the shortcuts do without

    @classmethod
    def empty(cls, signal: Signal, width: int) -> "Estimate":
        """No atoms, with room for `width`."""
        width, y = min(max(width, 1), signal.D.n), signal.y
        nothing = jnp.full(width, signal.D.n, jnp.int32), jnp.zeros(width, y.dtype)
        return cls(*nothing, length(y), None if signal.D.has_shortcuts else y)

    @classmethod
    def of(cls, signal: Signal, indices: Array, values: Array) -> "Estimate":
        residual = signal.y - cls.combine(signal, indices, values)
        return cls(indices, values, length(residual), residual)

    @staticmethod
    def combine(signal: Signal, indices: Array, values: Array) -> Inexact[Array, " m"]:
        return signal.D.combine(indices, values)

    def widened(self, signal: Signal, k: Index, count: int) -> tuple[Array, Array]:
        """The support, then the k ≤ count atoms best correlated with the residual (n for a repeat).

        Also returned are the correlations of them all, times `D.gains`.
        """
        D, count = signal.D, min(count, signal.D.n)
        if (residual := self.residual) is None:
            if D.gram is not None or D.small_tables is not None:
                return shortcuts.widen(signal, D.gains, self.indices, self.values, k, count)
            residual = signal.y - Support(D, self.indices).combine(self.values)
        return joined(D.correlate(residual), D.gains, self.indices, k, count, outside=False)

    def fitted(self, signal: Signal, indices: Array, k: Index) -> "Estimate":
        """The k largest coefficients of the fit of least norm, good enough to choose atoms by.

        A slight ridge keeps the Cholesky factor finite for dependent atoms, and solving again for
        the residual removes its bias (iterated Tikhonov regularisation).
        """
        width, ridge = len(self.indices), float(jnp.finfo(signal.y.dtype).eps) ** 0.5
        if self.residual is None:
            return Estimate(*shortcuts.fit(signal, indices, k, width, ridge)[:3], None)
        gains = signal.D.gains.at[indices].get(mode="clip")
        atoms = scale(signal.D.atoms(indices).astype(signal.y.dtype), gains, 0)
        gram = matmul(atoms.conj(), atoms.T)
        factor = cholesky(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))

        def refine(_: int, fit: tuple[Array, Array]) -> tuple[Array, Array]:
            values = fit[0] + solve_cholesky(factor, overlaps(atoms, fit[1]))
            return values, signal.y - combine(values, atoms)

        start = jnp.zeros(len(indices), atoms.dtype), signal.y
        values, residual = lax.fori_loop(0, SOLVES, refine, start)
        if len(indices) > width:
            indices, values = pruned(indices, values, k, width, signal.D.n)
            return Estimate.of(
                signal, indices, scale(values, signal.D.gains.at[indices].get(mode="clip"))
            )
        return Estimate(indices, scale(values, gains), length(residual), residual)


class RoughEstimate(Estimate):
    """One whose fits are a few steps of conjugate gradients from its own values."""

    @staticmethod
    def combine(signal: Signal, indices: Array, values: Array) -> Inexact[Array, " m"]:
        return Support(signal.D, indices).combine(values)

    def fitted(self, signal: Signal, indices: Array, k: Index) -> Estimate:
        D, y, width = signal.D, signal.y, len(self.indices)
        x = jnp.zeros(D.n, y.dtype).at[self.indices].set(self.values, mode="drop")
        start = x.at[indices].get(mode="fill", fill_value=0)
        # By chance alone, w atoms explain a share w/m of the squared residual.
        rtol = ROUGHNESS * min(len(indices) / len(y), 1) ** 0.5
        values, residual, _ = Support(D, indices).fit(
            y, start, signal.negligible / 4, ROUGH_STEPS, rtol
        )
        if len(indices) <= width:
            return RoughEstimate(indices, values, length(residual), residual)
        gains = D.gains.at[indices].get(mode="clip")
        indices, values = pruned(indices, scale(values, reciprocal(gains)), k, width, D.n)
        return self.of(signal, indices, scale(values, D.gains.at[indices].get(mode="clip")))
