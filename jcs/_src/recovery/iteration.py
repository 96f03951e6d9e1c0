"""The loop shared by the decoders that improve a whole k-sparse estimate at each step."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int32

from jcs._src.kernels.factor import cholesky, inverse_cholesky, solve_cholesky
from jcs._src.kernels.products import combine, overlaps
from jcs._src.kernels.pursuit.rows import combine_rows
from jcs._src.kernels.select import top_k
from jcs._src.linalg import matmul
from jcs._src.recovery.algorithm import SearchResult
from jcs._src.recovery.refit import WholeSupport, refit
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal, length

PATIENCE = 4  # these methods are not monotone, and may cycle: so many idle steps end the search
SOLVES = 3  # for one fit


class Estimate(NamedTuple):
    indices: Int32[Array, " w"]
    values: Inexact[Array, " w"]
    residual: Inexact[Array, " m"]

    @classmethod
    def of(cls, signal: Signal, indices: Array, values: Array) -> "Estimate":
        return cls(indices, values, signal.y - signal.D.combine(indices, values))

    @classmethod
    def fitted(cls, signal: Signal, indices: Array) -> "Estimate":
        """The minimum-norm least-squares fit, accurately enough to choose atoms by.

        A slight ridge keeps the Cholesky factor finite for dependent atoms, and solving again for
        the residual removes its bias (iterated Tikhonov regularisation).
        """
        if signal.D.gram is not None:
            return cls.of(signal, indices, _fit_on_gram(signal, indices))
        atoms = signal.D.atoms(indices).astype(signal.y.dtype)
        factor = cholesky(_with_ridge(matmul(atoms.conj(), atoms.T)))

        def refine(_: int, fit: Estimate) -> Estimate:
            values = fit.values + solve_cholesky(factor, overlaps(atoms, fit.residual))
            return cls(indices, values, signal.y - combine(values, atoms))

        start = cls(indices, jnp.zeros(len(indices), atoms.dtype), signal.y)
        return lax.fori_loop(0, SOLVES, refine, start)

    def correlations(self, signal: Signal) -> Inexact[Array, " n"]:
        """The inner product of every atom with the residual."""
        if signal.D.gram is None:
            return signal.D.correlate(self.residual)
        return signal.correlations - combine_rows(signal.D.gram, self.indices, self.values)

    def pruned(self, k: Index, width: int, n: int) -> tuple[Array, Array]:
        """The indices and values of the k largest coefficients."""
        order = top_k(jnp.where(self.indices < n, jnp.abs(self.values), -1), width)
        is_kept = jnp.arange(width, dtype=jnp.int32) < k
        return jnp.where(is_kept, self.indices[order], n), jnp.where(is_kept, self.values[order], 0)

    def to_dense(self, n: int) -> Inexact[Array, " n"]:
        return jnp.zeros(n, self.values.dtype).at[self.indices].set(self.values, mode="drop")


def _with_ridge(gram: Array) -> Array:
    return gram + float(jnp.finfo(gram.dtype).eps) ** 0.5 * jnp.eye(len(gram), dtype=gram.dtype)


def _fit_on_gram(signal: Signal, indices: Int32[Array, " w"]) -> Array:
    gram, wanted = signal.D.gram_among(indices), signal.correlations_at(indices)
    factor = inverse_cholesky(_with_ridge(gram))
    values = combine(overlaps(factor, wanted), factor)
    for _ in range(SOLVES - 1):
        values += combine(overlaps(factor, wanted - overlaps(gram, values)), factor)
    return values


class Progress(NamedTuple):
    current: Estimate
    best: Estimate
    idle: Index
    steps: Index


class Iteration(WholeSupport):
    """Repeats `improve` until the misfit stops falling, then refits the best support."""

    max_steps: int = eqx.field(static=True)

    uses_gram: ClassVar[bool] = True

    @abc.abstractmethod
    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate: ...

    def misfit(self, residual: Array) -> Scalar:
        return length(residual)

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        slack = float(jnp.finfo(signal.y.dtype).eps) ** 0.5

        def step(state: Progress) -> Progress:
            new = self.improve(signal, state.current, k)
            misfit, least = self.misfit(new.residual), self.misfit(state.best.residual)
            is_best = (misfit < least) | (state.steps == 0)
            best = jax.tree.map(lambda a, b: jnp.where(is_best, a, b), new, state.best)
            is_fixed = length(new.residual - state.current.residual) <= signal.negligible
            idle = jnp.where(misfit < (1 - slack) * least, 0, state.idle + 1)
            return Progress(new, best, jnp.where(is_fixed, PATIENCE, idle), state.steps + 1)

        def goes_on(state: Progress) -> Flag:
            return (state.idle < PATIENCE) & (length(state.best.residual) > signal.negligible)

        width = min(max(self.width, 1), signal.D.n)
        nothing = jnp.full(width, signal.D.n, jnp.int32), jnp.zeros(width, signal.y.dtype)
        empty = Estimate(*nothing, signal.y)
        start = Progress(empty, empty, jnp.int32(0), jnp.int32(0))
        end = lax.while_loop(lambda s: goes_on(s) & (s.steps < self.max_steps), step, start)
        return refit(signal, end.best.indices, k, end.steps, goes_on(end))
