"""Sequential sparse matching pursuit."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int32

from jcs._src.checks import static_int
from jcs._src.kernels.select import argmax
from jcs._src.linalg import length, matmul, norm, power_of_two_scale, reciprocal, scale, tolerance
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.diagonal import Diagonal
from jcs._src.operators.sparse_columns import SparseColumns
from jcs._src.recovery.core.arguments import as_system
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.equations import least_squares
from jcs._src.recovery.core.estimate import Estimate
from jcs._src.recovery.core.refit import refit
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Index, Scalar, SearchResult, Signal
from jcs._src.recovery.greedy.iteration import Iteration
from jcs._src.recovery.greedy.outliers import sound_rows, weighted_median
from jcs._src.sparse import DenseLike

HEADROOM = 16  # over the largest term that any column's median stands for


def ssmp(
    A: OperatorLike,
    y: DenseLike,
    k: ArrayLike,
    *,
    max_k: int | None = None,
    max_steps: int = 100,
    normalize: bool | None = None,
    method: str = "auto",
) -> Recovery:
    """Sequential sparse matching pursuit (Berinde and Indyk 2009), the decoder for expanders.

    Each update changes the one coefficient that lowers ‖r‖₁ most, by the median of the residual
    r over that column's neighbours. A step is 2k updates and a pruning to k. The best support is
    refitted by least squares, without the measurements that have gross errors.

    It is quick on `expander`, `sparse_sign` and `devore`. Any other real operator is written out,
    and each update searches all of its entries. The arguments are those of `cosamp`.

    Examples:
        >>> A = jcs.expander(jax.random.key(0), 40, 100)
        >>> jcs.ssmp(A, A @ jnp.zeros(100).at[7].set(2.0).at[30].set(-1.0), 2).indices.tolist()
        [7, 30]
    """
    A, y = as_system(A, y, "ssmp")
    decoder = SSMP(static_int(max_steps, "max_steps"), normalize=normalize)
    return decode(decoder, A, y, k, max_k=max_k, method=method)


class SSMP(Iteration):
    @property
    def has_shortcut(self) -> bool:
        return False

    def _own_methods(self, A: Operator, dtype: DTypeLike) -> tuple[str, ...]:
        return ()

    def search(self, signal: Signal, k: Index) -> SearchResult:
        # Medians ignore how gross an error is, but unless it is clipped, all else is its rounding.
        D, (neighbours, weights) = signal.D, _graph(signal.D)
        medians = weighted_median(signal.y[neighbours] * reciprocal(weights), jnp.abs(weights))
        limit = HEADROOM * (jnp.abs(medians) * jnp.abs(weights).max(0)).max()
        unit = power_of_two_scale(limit)
        y, clipped = signal.y / unit, jnp.clip(signal.y, -limit, limit) / unit
        end = self.choose(_with(signal, D, clipped, clipped), k, Estimate)

        atoms = D.atoms(end.indices).astype(y.dtype)
        is_sound = sound_rows(atoms, y, end.values)
        kept, mask = jnp.where(is_sound, y, 0), is_sound.astype(y.dtype)
        D = dataclasses.replace(D, operator=Diagonal(mask) @ D.operator, table=None)
        unreached = jnp.where((atoms == 0).all(0), clipped, 0)  # which count towards the status
        found = refit(
            _with(signal, D, kept + unreached, kept), end.indices, k, end.steps, end.ran_out
        )
        values = found.values * unit
        residual_norm = norm(signal.residual(found.indices, values))
        return found._replace(values=values, residual_norm=residual_norm, extra=mask)

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        """`extra` is 1 at the rows that were fitted, and 0 at the others."""
        values, _ = least_squares(Diagonal(found.extra) @ A, found.extra * y, found.indices)
        residual_norm = norm(y - matmul(A.columns(found.indices), values))
        return found._replace(values=values, residual_norm=residual_norm)

    def misfit(self, estimate: Estimate) -> Scalar:
        assert estimate.residual is not None
        return jnp.abs(estimate.residual).sum()

    def improve(self, signal: Signal, estimate: Estimate, k: Index) -> Estimate:
        D = signal.D
        neighbours, weights = _graph(D)
        lengths = norm(weights, axis=0) * D.gains  # 1, unless columns keep their own scale

        def update(_: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, residual = state
            seen = residual[neighbours]
            changes = weighted_median(seen * reciprocal(weights), jnp.abs(weights))
            falls = (jnp.abs(seen) - jnp.abs(seen - changes[None] * weights)).sum(0)
            best = argmax(falls * lengths)
            residual = residual.at[neighbours[:, best]].add(-changes[best] * weights[:, best])
            return x.at[best].add(changes[best]), residual

        x = jnp.zeros(D.n, signal.y.dtype).at[estimate.indices].set(estimate.values, mode="drop")
        x, _ = lax.fori_loop(jnp.int32(0), 2 * k, update, (x, estimate.residual))
        scores = jnp.where(x == 0, -jnp.inf, jnp.abs(x) * reciprocal(D.gains))
        support = D.strongest(scores, k, len(estimate.indices))
        return Estimate.of(signal, support, x.at[support].get(mode="fill", fill_value=0))


def _with(signal: Signal, D: Dictionary, y: Array, fitted: Array) -> Signal:
    """Another signal, whose rounding error is that of its part `fitted`."""
    return dataclasses.replace(signal, D=D, y=y, negligible=tolerance(y.dtype) * length(fitted))


def _graph(D: Dictionary) -> tuple[Int32[Array, "d n"], Float[Array, "d n"]]:
    """The rows and values of the entries of each atom."""
    A = D.operator
    if isinstance(A, SparseColumns):
        rows, values = A.rows.T, A.values.T
    else:
        rows, values = lax.broadcasted_iota(jnp.int32, A.shape, 0), A.to_dense()
    return rows, scale(values.astype(D.norms.dtype), reciprocal(D.norms), axis=1)
