"""Total variation.

The answer is a saddle point of Re⟨u, Ax − y⟩ − penalty·‖u‖²/2 + Re⟨p, Dx⟩ over |p| ≤ 1, where D
takes differences. The dual point is kept as (u, p·reach), so that both parts take one step size.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jcs._src.checks import is_complex, real_dtype
from jcs._src.linalg import abs2, length, norm, power_of_two_scale, reciprocal, safe_sqrt, scale
from jcs._src.operators.base import Operator, OperatorLike
from jcs._src.operators.bases import Cosine
from jcs._src.operators.combined import RealParts
from jcs._src.operators.differences import Differences, Gradient
from jcs._src.operators.grid import Sides, as_axes, as_sides
from jcs._src.operators.spectral import spectral_bound
from jcs._src.recovery.convex.saddle import Point, Stop, find_saddle, implicit_step
from jcs._src.recovery.core.arguments import as_system
from jcs._src.recovery.core.decode import decode
from jcs._src.recovery.core.decoder import Decoder
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.result import Recovery
from jcs._src.recovery.core.signal import Index, Scalar, SearchResult, Signal
from jcs._src.solvers.krylov.cgls import Fit, cgls
from jcs._src.solvers.krylov.minres import minres
from jcs._src.sparse import DenseLike
from jcs._src.status import Status, flag

SHARE = 0.3  # of the squared norm of the saddle's operator, that is given to A


def total_variation(
    A: OperatorLike,
    y: DenseLike,
    penalty: ArrayLike,
    *,
    shape: Sides,
    axes: Sides | None = None,
    isotropic: bool = True,
    real: bool = False,
    rtol: float | None = None,
    max_steps: int | None = None,
    method: str = "auto",
) -> Recovery:
    """The minimiser of ½‖y − Ax‖² + penalty·TV(x) (Rudin, Osher and Fatemi 1992).

    TV(x) sums the length of the gradient, as `differences` gives it, over all samples. The result's
    `x` is the image flattened row by row. It is complex if A or y is, unless `real`.

    Args:
        A: An m×n operator, or anything that `as_operator` takes.
        y: One signal of length m, or a batch of shape (..., m).
        penalty: One number, or one for each signal. It may be traced. For orthonormal rows, start
            from a fifth of the standard deviation of the noise. 0 gives the least TV that fits y.
        shape: The sides of the image, whose product is n.
        axes: Those along which to take differences, by default all. For colour, pass (0, 1).
        isotropic: If False, sum the magnitudes of the differences instead.
        real: Look for a real image, though A or y is complex.
        rtol: The relative duality gap at which iterating stops. By default, 1e-3 in single
            precision and 1e-6 in double.
        max_steps: The most iterations, by default 20,000.

    Examples:
        >>> found = jcs.total_variation(jnp.eye(4), jnp.array([1.0, 1.0, 5.0, 5.0]), 1.0, shape=4)
        >>> [round(value, 1) for value in found.x.tolist()]
        [1.5, 1.5, 4.5, 4.5]
    """
    (A, y), sides = as_system(A, y), as_sides(shape)
    if real and is_complex(y.dtype):
        A, y = (
            RealParts(A if is_complex(A.dtype) else A * (1 + 0j)),
            jnp.concatenate([y.real, y.imag], axis=-1),
        )
    D = Differences(sides, as_axes(axes, sides), real_dtype(y.dtype))
    if D.shape[1] != A.shape[1]:
        raise ValueError(
            f"shape is {sides}, but its product must be the {A.shape[1]} columns of A."
        )
    stop = Stop.of(y.dtype, rtol, max_steps, defaults=(1e-3, 1e-6))
    return decode(
        TotalVariation(stop, D, bool(isotropic)), A, y, A.shape[1], penalty=penalty, method=method
    )


class TotalVariation(Decoder):
    stop: Stop
    differences: Differences
    isotropic: bool = eqx.field(static=True)

    _safe_method: ClassVar[str] = "primal_dual"

    @property
    def reach(self) -> float:
        """‖D‖ is below 2√axes, and D/reach takes the rest of a norm of 1."""
        return (4 * len(self.differences.axes) / (1 - SHARE)) ** 0.5

    def dictionary(self, A: Operator, dtype: DTypeLike, gram: bool) -> Dictionary:
        return Dictionary(A, jnp.full(A.shape[1], spectral_bound(A, dtype) / SHARE**0.5))

    def _totals(self, parts: Gradient) -> Gradient:
        """The sums over the differences that are penalised together."""
        return [sum(parts[1:], parts[0])] * len(parts) if self.isotropic else parts

    def _lengths(self, gradient: Gradient) -> Gradient:
        return jax.tree.map(safe_sqrt, self._totals(jax.tree.map(abs2, gradient)))

    def _variation(self, x: Array) -> Scalar:
        lengths = self._lengths(self.differences.gradient(x))
        return jnp.stack(jax.tree.map(jnp.sum, lengths[:1] if self.isotropic else lengths)).sum()

    def search(self, signal: Signal, k: Index) -> SearchResult:
        # TV ignores an offset, which would otherwise take the digits that the edges need.
        A, D, reach = signal.D, self.differences, self.reach
        offset, y = self._flat_fit(A, signal.y)[:2]
        signal = dataclasses.replace(signal, y=jnp.where(length(y) > signal.negligible, y, 0))

        def pushed(p: Gradient, x: Array, balance: Scalar) -> Gradient:
            return jax.tree.map(
                lambda p, slope: p + scale(slope, balance / reach), p, D.gradient(x)
            )

        def update(point: Point, balance: Scalar) -> Point:
            u, p = point.u
            x = point.x - scale(A.correlate(u) + D.adjoint(p) / reach, 1 / balance)
            ahead = 2 * x - point.x
            u += scale(A.synthesize(ahead) - signal.y, balance)
            p = pushed(p, ahead, balance)
            p = jax.tree.map(
                lambda p, size: scale(p, reach / jnp.maximum(size, reach)), p, self._lengths(p)
            )
            return Point(x, (scale(u, 1 / (1 + balance * signal.penalty)), p))

        x = A.correlate(signal.y) * (1.05**2 / SHARE)  # least squares, if the rows are orthogonal
        origin = Point(x, (jnp.zeros_like(y), jax.tree.map(jnp.zeros_like, D.gradient(x))))
        variation = self._variation(x) / A.n
        balance = 1.5 * reach / jnp.where(variation > 0, variation, 1)
        # Under a large penalty the answer is flat, and the rounding of any other x would count.
        flat_cost = self._cost(signal, jnp.zeros_like(x))

        def error(point: Point) -> Scalar:
            bound = self._bound(signal, *point.u)
            costs = self._cost(signal, point.x), flat_cost
            least = jnp.minimum(*(self._error(signal, *cost, bound) for cost in costs))
            return jnp.where(A.usable.any(), least, 0)

        end = find_saddle(update, error, origin, balance, self.stop)
        x, (u, p) = end.answer
        is_flat = (flat_cost[0] <= self._cost(signal, x)[0]) & (flat_cost[1] <= self.stop.rtol)
        x = jnp.where(is_flat, 0, x)
        status = flag(~(end.error <= self.stop.rtol), Status.MAX_STEPS)
        # Where the dual step is cut back to its bound, the image has an edge.
        edges = [size > reach * (1 + 1e-6) for size in self._lengths(pushed(p, x, end.balance))]
        indices, residual_norm = jnp.arange(A.n, dtype=jnp.int32), length(y - A.synthesize(x))
        extra = u, [part / reach for part in p], edges
        return SearchResult(indices, offset + x, residual_norm, end.steps, status, extra)

    def _cost(self, signal: Signal, x: Array) -> tuple[Scalar, Scalar]:
        """The objective over the penalty. Without one, it is TV(x), with the relative residual."""
        residual = length(signal.y - signal.D.synthesize(x))
        excess = jnp.where(signal.penalty > 0, 0, residual) * reciprocal(length(signal.y))
        return self._variation(x) + residual**2 / 2 * reciprocal(signal.penalty), excess

    def _error(self, signal: Signal, cost: Scalar, excess: Scalar, bound: Scalar) -> Scalar:
        """The relative duality gap, or the excess if that is more."""
        floor = signal.negligible**2 / 2 * reciprocal(signal.penalty)
        gap = jnp.where(cost <= floor, 0, jnp.abs(cost - bound) * reciprocal(cost))
        return jnp.maximum(gap, excess)

    def _bound(self, signal: Signal, u: Array, p: Gradient) -> Scalar:
        """A lower bound on the cost, from a point near (u, p) with Aᴴu + Dᴴp = 0 and |p| ≤ 1."""
        A, D = signal.D, self.differences
        u = self._flat_fit(A, u).residual  # Dᴴp has no flat part, so Aᴴu must have none
        p = [part / self.reach for part in p]
        correction = D.gradient(self._solve_poisson(A.correlate(u) + D.adjoint(p)))
        lengths = self._lengths(jax.tree.map(jnp.subtract, p, correction))
        u = scale(u, 1 / jnp.maximum(jnp.stack([part.max() for part in lengths]).max(), 1))
        return -_overlap(u, signal.y).sum() - signal.penalty * length(u) ** 2 / 2

    def _flat_fit(self, A: Dictionary, y: Array) -> Fit:
        """Least squares over the images that have no variation."""
        D = self.differences

        def adjoint(r: Array) -> Array:
            means = A.correlate(r).reshape(D.sides).mean(D.axes, keepdims=True)
            return jnp.broadcast_to(means, D.sides).ravel()

        return cgls(A.synthesize, adjoint, y, 0.0, 1 if len(D.axes) == len(D.sides) else 100)

    def _solve_poisson(self, b: Array) -> Array:
        """(DᴴD)⁺b. The cosines are the eigenvectors of DᴴD."""
        D = self.differences
        cosines = Cosine(D.sides, D.axes, D.dtype)
        angles = (
            lax.broadcasted_iota(D.dtype, D.sides, i) * (np.pi / 2 / D.sides[i]) for i in D.axes
        )
        eigenvalues = jnp.asarray(sum(4 * jnp.sin(angle) ** 2 for angle in angles))
        return cosines @ scale(cosines.T @ b, reciprocal(eigenvalues).ravel())

    def equations(
        self, A: Operator, y: Array, noise: Scalar, penalty: Scalar, found: SearchResult
    ) -> SearchResult:
        """Differentiates the optimality conditions, with the edges held fixed."""
        gain = self.dictionary(A, y.dtype, False).norms[0]
        size, D = power_of_two_scale(jnp.abs(y).max()), self.differences
        A, y, penalty = A * reciprocal(gain), scale(y, 1 / size), penalty / size * reciprocal(gain)
        x = jnp.zeros(A.shape[1], y.dtype).at[found.indices].set(found.values, mode="drop")
        x, (u, p, edges) = scale(x, gain / size), found.extra
        # On an edge p can only turn, and a steep one resists, so its steps are shortened to match.
        strides = [
            lax.rsqrt(jnp.maximum(size, 1)) / self.reach for size in self._lengths(D.gradient(x))
        ]

        def unit(p: Array, size: Array, is_edge: Array) -> Array:
            return scale(p, 1 / jnp.where(is_edge, size, 1))

        def across(p: Array, step: Array, along: Array, stride: Array, is_edge: Array) -> Array:
            return p + scale(step - scale(p, jnp.where(is_edge, along, 0)), stride)

        def turned(step: Gradient) -> Gradient:
            moved = jax.tree.map(
                across, p, step, self._totals(jax.tree.map(_overlap, p, step)), strides, edges
            )
            return jax.tree.map(unit, moved, self._lengths(moved), edges)

        def conditions(step: Point) -> Point:
            moved, dual = x + step.x, u + step.u[0]
            gradient = D.gradient(moved)
            pull = jax.grad(
                lambda turn: jnp.stack(jax.tree.map(_overlap, turned(turn), gradient)).sum()
            )
            misfit = A @ moved - y - scale(dual, penalty)
            balance = A.H @ dual + D.adjoint(turned(step.u[1]))
            return Point(balance, (misfit, jax.tree.map(jnp.conj, pull(step.u[1]))))

        p = jax.tree.map(unit, p, self._lengths(p), edges)
        moved = x + implicit_step(conditions, Point(x, (u, p)), self.stop, minres).x
        values = scale(moved, size * reciprocal(gain)).at[found.indices]
        return found._replace(
            values=values.get(mode="fill", fill_value=0), residual_norm=norm(y - A @ moved) * size
        )


def _overlap(a: Array, b: Array) -> Array:
    return (a.conj() * b).real
