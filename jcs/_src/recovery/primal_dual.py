"""ℓ1 minimisation by products with A alone, for complex or very large problems.

The primal-dual hybrid gradient method (Chambolle and Pock 2011) finds a saddle point of
‖x‖₁ + Re⟨u, Ax − y⟩ − noise·‖u‖ − penalty·‖u‖²/2. Halpern averaging, with restarts that balance
the two step sizes (Lu and Yang 2024), makes it converge linearly in practice.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from jcs._src.checks import is_complex, real_dtype
from jcs._src.linalg import norm, reciprocal, safe_sqrt, scale
from jcs._src.operators.base import Operator
from jcs._src.recovery.algorithm import Algorithm, SearchResult
from jcs._src.recovery.arguments import DecodingProblem, optional_int
from jcs._src.recovery.cgls import cgls
from jcs._src.recovery.dictionary import Dictionary, tolerance
from jcs._src.recovery.signal import Flag, Index, Scalar, Signal, length
from jcs._src.status import Status, flag, gravest

PATH_LIMIT = 1024  # up to this rank, following the lasso path is exact and affordable
ROUND = 25  # iterations between looks at the duality gap
LINEAR_STEPS = 20_000  # for the derivative's linear system, unless `max_steps` is more


class Point(NamedTuple):
    x: Inexact[Array, " n"]
    u: Inexact[Array, " m"]


class State(NamedTuple):
    point: Point
    anchor: Point  # where the last restart was
    answer: Point
    balance: Scalar  # the dual step size, and the inverse of the primal one
    anchor_motion: Scalar
    age: Index  # iterations since the last restart
    steps: Index
    error: Scalar


class PrimalDual(Algorithm):
    is_lasso: bool = eqx.field(static=True)  # whether the level is a penalty or a noise bound
    rtol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    is_certified: ClassVar[bool] = True

    @classmethod
    def of(
        cls, problem: DecodingProblem, rtol: float | None, max_steps: int | None, *, is_lasso: bool
    ) -> "PrimalDual":
        if rtol is None:
            rtol = 3e-5 if jnp.finfo(problem.y.dtype).bits == 32 else 1e-9
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, but is {rtol}.")
        max_steps = optional_int(max_steps, "max_steps") or 20_000
        return cls(problem.A.shape[1], is_lasso, float(rtol), max_steps)

    def dictionary(self, A: Operator, dtype: DTypeLike, gram: bool) -> Dictionary:
        """Divides every column by one number, a little above ‖A‖₂."""
        return Dictionary(A, jnp.full(A.shape[1], 1.05 * _spectral_norm(A, dtype)))

    def search(self, signal: Signal, k: Index, level: Scalar) -> SearchResult:
        D, zero = signal.D, jnp.zeros_like(level)
        if self.is_lasso:
            y, noise, penalty, miss = signal.y, zero, level * reciprocal(D.norms[0]), zero
        else:
            # No x can explain the part of y outside the range of A, and u would chase it for ever.
            enough = self.rtol * length(signal.y)
            fit = cgls(D.synthesize, D.correlate, signal.y, enough, 2000)
            is_outside = fit.is_done & (length(fit.residual) > enough)
            outside = jnp.where(is_outside, fit.residual, 0)
            y, miss = signal.y - outside, length(outside)
            noise, penalty = safe_sqrt(level**2 - miss**2), zero

        end = self._iterate(D, y, noise, penalty)
        x, u = end.answer
        # Thousands of values that are each negligible can add up to more than `rtol`.
        denoised = signal.denoised(x)
        is_harmless = _error(D, y, noise, penalty, Point(denoised, u)) <= self.rtol
        x = jnp.where(is_harmless, denoised, x)
        status = gravest(
            flag(~(is_harmless | (end.error <= self.rtol)), Status.MAX_STEPS),
            flag(miss > level, Status.RANK_DEFICIENT),
        )
        residual_norm = length(signal.y - D.synthesize(x))
        indices = jnp.arange(D.n, dtype=jnp.int32)
        return SearchResult(indices, x, residual_norm, end.steps, status, certificate=u)

    def _iterate(self, D: Dictionary, y: Array, noise: Scalar, penalty: Scalar) -> State:
        def update(point: Point, balance: Scalar) -> Point:
            x = point.x - scale(D.correlate(point.u), 1 / balance)
            x = _shrink(x, jnp.abs(x), 1 / balance)
            u = point.u + scale(D.synthesize(2 * x - point.x) - y, balance)
            return Point(
                x, scale(_shrink(u, length(u), balance * noise), 1 / (1 + balance * penalty))
            )

        error = functools.partial(_error, D, y, noise, penalty)

        def one_round(state: State) -> State:
            def halpern(age: Index, point: Point) -> Point:
                share = 1 / (age + 2).astype(noise.dtype)
                return jax.tree.map(
                    lambda new, old, anchor: scale(2 * new - old, 1 - share) + scale(anchor, share),
                    *(update(point, state.balance), point, state.anchor),
                )

            count = jnp.minimum(ROUND, self.max_steps - state.steps)
            age, steps = state.age + count, state.steps + count
            point = lax.fori_loop(state.age, age, halpern, state.point)
            answer = update(point, state.balance)
            dx, du = _distances(answer, point)
            motion = jnp.sqrt(state.balance * dx**2 + du**2 / state.balance)
            kept = state._replace(
                point=point, answer=answer, age=age, steps=steps, error=error(answer)
            )

            dx, du = _distances(answer, state.anchor)
            ratio = jnp.where((dx > 0) & (du > 0), du * reciprocal(dx), state.balance)
            balance = jnp.sqrt(
                state.balance * jnp.clip(ratio, state.balance / 16, state.balance * 16)
            )
            fresh = kept._replace(
                point=answer, anchor=answer, balance=balance, anchor_motion=motion, age=jnp.int32(0)
            )
            restarts = (motion < 0.2 * state.anchor_motion) | (3 * age >= steps)
            return jax.tree.map(lambda a, b: jnp.where(restarts, a, b), fresh, kept)

        def goes_on(state: State) -> Flag:
            return (state.error > self.rtol) & (state.steps < self.max_steps)

        origin = Point(jnp.zeros(D.n, y.dtype), jnp.zeros_like(y))
        balance = len(y) ** 0.5 / jnp.where(length(y) > 0, length(y), 1)
        infinity, none = jnp.full_like(noise, jnp.inf), jnp.int32(0)
        start = State(origin, origin, origin, balance, infinity, none, none, error(origin))
        return lax.while_loop(goes_on, one_round, start)

    def equations(self, A: Operator, y: Array, level: Scalar, found: SearchResult) -> Any:
        """Differentiates the optimality conditions, by conjugate gradients."""
        assert found.certificate is not None
        gain = lax.stop_gradient(self.dictionary(A, y.dtype, False).norms[0])
        size = lax.stop_gradient(norm(y))
        A, y, level = A * reciprocal(gain), scale(y, reciprocal(size)), level * reciprocal(size)
        x = jnp.zeros(A.shape[1], y.dtype).at[found.indices].set(found.values, mode="drop")
        solution = Point(scale(x, gain * reciprocal(size)), found.certificate)
        support = x != 0
        # Working with u/‖u‖ puts all the blocks of the Jacobian on one scale.
        stretch = jnp.where(support.any(), length(solution.u), 1)

        # A small xⱼ turns quickly, so its steps across its phase are shortened to match.
        phase = jnp.where(support, scale(solution.x, reciprocal(jnp.abs(solution.x))), 1)
        across = jnp.sqrt(jnp.minimum(jnp.abs(solution.x) * stretch, 1))

        def balanced(v: Array) -> Array:
            if not is_complex(v.dtype):
                return v
            turned = v * phase.conj()
            return phase * lax.complex(turned.real, turned.imag * across)

        def moved(reals: Array) -> Point:
            step = _from_reals(reals, len(x))
            u = scale(solution.u, 1 / stretch) + step.u
            return Point(jnp.where(support, solution.x + balanced(step.x), 0), u)

        def conditions(reals: Array) -> Array:
            point = moved(reals)
            x = jnp.where(support, point.x, 1)
            signs = scale(x, 1 / (jnp.abs(x) * stretch))
            slack = level * (
                reciprocal(gain) * stretch if self.is_lasso else reciprocal(norm(point.u))
            )
            stationarity = balanced(jnp.where(support, A.H @ point.u + signs, 0))
            return _as_reals(Point(stationarity, A @ point.x - y - scale(point.u, slack)))

        def least_squares(jacobian: Any, b: Array) -> Array:
            # The Jacobian is symmetric, indefinite and perhaps singular.
            size = norm(b.ravel())
            limit = max(self.max_steps, LINEAR_STEPS)
            fit = cgls(jacobian, jacobian, b * reciprocal(size), tolerance(b.dtype), limit)
            return jnp.where(fit.is_done, fit.x * size, jnp.nan)

        root = lax.custom_root(
            conditions,
            jnp.zeros_like(_as_reals(solution)),
            lambda _, guess: guess,
            lambda jacobian, b: lax.custom_linear_solve(jacobian, b, least_squares, symmetric=True),
        )
        x = moved(root).x
        values = x.at[found.indices].get(mode="fill", fill_value=0)
        return scale(values, size * reciprocal(gain)), norm(y - A @ x) * size, None


def _error(D: Dictionary, y: Array, noise: Scalar, penalty: Scalar, point: Point) -> Scalar:
    """The relative duality gap, or the excess of the residual if that is more."""
    residual, cost = length(y - D.synthesize(point.x)), jnp.abs(point.x).sum()
    u = scale(point.u, 1 / jnp.maximum(jnp.abs(D.correlate(point.u)).max(), 1))
    bound = -(u.conj() * y).sum().real - noise * length(u) - penalty * length(u) ** 2 / 2
    cost += residual**2 / 2 * reciprocal(penalty)
    excess = jnp.where(penalty > 0, 0, residual - noise) * reciprocal(length(y))
    return jnp.maximum(jnp.abs(cost - bound) * reciprocal(cost), excess)


def _as_reals(point: Point) -> Array:
    """The conditions are not holomorphic, so they are solved as one real system."""
    joined = jnp.concatenate(point)
    return jnp.stack([joined.real, joined.imag]) if is_complex(joined.dtype) else joined


def _from_reals(reals: Array, n: int) -> Point:
    joined = lax.complex(*reals) if reals.ndim == 2 else reals
    return Point(joined[:n], joined[n:])


def _shrink(x: Array, magnitude: Array, amount: Scalar) -> Array:
    return scale(x, jnp.maximum(magnitude - amount, 0) * reciprocal(magnitude))


def _distances(a: Point, b: Point) -> tuple[Scalar, Scalar]:
    return length(a.x - b.x), length(a.u - b.u)


def _spectral_norm(A: Operator, dtype: DTypeLike) -> Scalar:
    """‖A‖₂ from below, by the power method from a fixed pseudo-random start."""

    def direction(v: Array) -> Array:
        return scale(v, reciprocal(norm(v)))

    start = jax.random.normal(jax.random.key(0), A.shape[1:], real_dtype(dtype)).astype(dtype)
    v = lax.fori_loop(0, 50, lambda _, v: direction(A.H @ direction(A @ v)), start)
    return norm(A @ v)
