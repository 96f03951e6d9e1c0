"""The steps of message passing, for one signal over unit atoms.

With Onsager's correction to the residual z, each entry of x + Aᵀz is its true coefficient plus
normal noise of variance ‖z‖²/m. A step takes the posterior mean of each, one at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jcs._src.linalg import reciprocal, sum_of_squares, tolerance
from jcs._src.recovery.core.dictionary import Dictionary
from jcs._src.recovery.core.signal import Flag, Index, Scalar

LEAST_SHARE = 0.1  # of a step; to need less is to diverge


class Messages(NamedTuple):
    x: Float[Array, " n"]
    z: Float[Array, " m"]
    mean: Scalar  # of the coefficients that are not zero
    variance: Scalar
    share: Scalar  # of each step that is taken
    change: Scalar  # the energy of the last whole step of z
    steps: Index
    goes_on: Flag
    has_diverged: Flag


class Channel(NamedTuple):
    """A signal, and what is known of its coefficients before it is seen."""

    D: Dictionary
    y: Float[Array, " m"]
    rows: Scalar  # those that are not padding
    log_odds: Float[Array, " n"]
    expected: Scalar  # how many coefficients are not zero
    rtol: float

    @classmethod
    def of(cls, D: Dictionary, chances: Array | None, y: Array, k: Index, rtol: float) -> "Channel":
        eps = jnp.finfo(y.dtype).eps
        if chances is None:
            chances = jnp.minimum(k.astype(y.dtype) * reciprocal(D.usable.sum(dtype=y.dtype)), 0.5)
        chances = jnp.where(D.usable, jnp.clip(chances, 0, 1 - eps), 0)
        odds = jnp.where(chances > 0, chances, 1) / (1 - chances)
        log_odds = jnp.where(chances > 0, jnp.log(odds), -jnp.inf)
        return cls(D, y, jnp.maximum(D.count_rows(), 1), log_odds, chances.sum(), rtol)

    def start(self) -> Messages:
        energy, one = sum_of_squares(self.y), jnp.ones((), self.y.dtype)
        prior = 0 * one, energy / jnp.maximum(self.expected, 1)
        goes_on = (energy > 0) & (self.expected > 0)
        x = jnp.zeros(self.D.n, self.y.dtype)
        return Messages(x, self.y, *prior, one, 0 * one, jnp.int32(0), goes_on, jnp.bool_(False))

    def step(self, state: Messages) -> Messages:
        x, z, mean, variance, share = state[:5]
        energy = sum_of_squares(self.y)
        floor = (tolerance(x.dtype) / 4) ** 2 * jnp.where(energy > 0, energy, 1)
        noise = (sum_of_squares(z) + floor) / self.rows
        seen, spread = x + self.D.correlate(z), variance + noise
        evidence = seen**2 / noise - (seen - mean) ** 2 / spread + jnp.log(noise / spread)
        chance = jax.nn.sigmoid(self.log_odds + evidence / 2)
        value = seen + (mean - seen) * (noise / spread)  # if it is not zero
        terms = chance, chance * value, chance * value**2, chance * (1 - chance) * value**2
        count, total, squares, doubt = (term.sum() for term in terms)
        count += 1e-6  # or it might be zero
        onsager = (count * variance / spread + doubt / noise) / self.rows

        new_x = x + share * (chance * value - x)
        new_z = z + share * (self.y - self.D.synthesize(chance * value) + onsager * z - z)
        # Expectation-maximisation, with a floor on the variance, which a few like values fool.
        power = squares / count + variance * noise / spread
        mean = total / count
        variance = jnp.maximum(power - mean**2, power / 2)

        change = sum_of_squares(new_z - z) / share**2
        # With noise, z may grow as it settles. It diverges only if its steps grow too.
        is_worse = (sum_of_squares(new_z) > sum_of_squares(z)) & (change > state.change)
        share = jnp.where(is_worse, 0.6 * share, jnp.minimum(1.2 * share, 1))
        has_diverged = ~(sum_of_squares(new_z) <= 16 * energy) | (share < LEAST_SHARE)
        goes_on = (change > self.rtol**2 * sum_of_squares(z) + 16 * floor) & ~has_diverged
        return Messages(
            new_x, new_z, mean, variance, share, change, state.steps + 1, goes_on, has_diverged
        )
