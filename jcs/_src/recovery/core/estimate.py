"""A sparse estimate of one signal, and the moves that improve it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int32

from jcs._src.kernels.factor import cholesky, solve_cholesky
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.support.xla import SOLVES, joined, pruned
from jcs._src.linalg import matmul, scale
from jcs._src.recovery.core import shortcuts
from jcs._src.recovery.core.signal import Index, Scalar, Signal, length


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
        residual = signal.residual(indices, values)
        return cls(indices, values, length(residual), residual)

    def widened(self, signal: Signal, k: Index, count: int) -> tuple[Array, Array]:
        """The support, then the k ≤ count atoms best correlated with the residual (n for a repeat).

        Also returned are the correlations of them all, times `D.gains`.
        """
        D, count = signal.D, min(count, signal.D.n)
        if self.residual is None:
            return shortcuts.widen(signal, D.gains, self.indices, self.values, k, count)
        return joined(D.correlate(self.residual), D.gains, self.indices, k, count, outside=False)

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
