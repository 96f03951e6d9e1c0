"""The lasso problems, each an easy step from the last, that lead to the one that was asked.

The penalty falls by a fixed factor (Hale, Yin and Zhang 2008). For a bound on the noise it is then
moved by the secant method, on log ‖r‖ against log λ. For no noise, y is shifted by λ times the
dual point: the method of multipliers, which ends at a λ above zero (Yin et al. 2008).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jcs._src.linalg import length, reciprocal, scale
from jcs._src.recovery.core.signal import Flag, Scalar, Signal

FALL = 0.2


class Goal(NamedTuple):
    """The lasso for y + shift."""

    penalty: Scalar
    shift: Inexact[Array, " m"]
    earlier: tuple[Scalar, Scalar]  # the penalty before this, and the residual norm that it left

    @classmethod
    def first(cls, signal: Signal, largest: Scalar) -> "Goal":
        """`largest` is the penalty at which the first column enters."""
        size = length(signal.y)
        penalty = largest * jnp.clip(signal.noise * reciprocal(size), FALL / 2, 1)
        return cls(jnp.maximum(penalty, signal.penalty), jnp.zeros_like(signal.y), (largest, size))

    def toward_penalty(self, signal: Signal, residual: Array, _: float) -> tuple["Goal", Flag]:
        """The next problem, and whether this one is the last."""
        is_near = signal.penalty > FALL / 2 * self.penalty
        penalty = jnp.where(is_near, signal.penalty, FALL * self.penalty)
        return self._replace(penalty=penalty), self.penalty == signal.penalty

    def toward_noise(self, signal: Signal, residual: Array, accuracy: float) -> tuple["Goal", Flag]:
        size, (penalty, before) = length(residual), self.earlier
        slope = jnp.log(before / size) * reciprocal(jnp.log(penalty / self.penalty))
        slope = jnp.where(slope > 0, jnp.clip(slope, 0.02, 1), 1)
        factor = jnp.clip((signal.noise / size) ** (1 / slope), FALL, 2)

        rounding = accuracy / 2 * length(signal.y)
        is_noisy = signal.noise > rounding
        is_last = jnp.where(
            is_noisy,
            jnp.abs(size - signal.noise) <= 2 * accuracy * signal.noise,
            length(residual - self.shift) <= rounding,
        )
        penalty = self.penalty * jnp.where(is_noisy, factor, FALL)
        shift = scale(residual, jnp.where(is_noisy, 0, FALL))
        is_last |= signal.noise >= length(signal.y)
        return Goal(penalty, shift, (self.penalty, size)), is_last
