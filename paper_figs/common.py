"""What the experiments share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm.auto import tqdm

import jcs

INFORMATIVE = 4


def repeat(trial: Callable[[PRNGKeyArray], Any], count: int, label: str) -> Any:
    """The results of `trial` on the seeds 0, 1, …, with each leaf stacked along a first axis."""
    return stack([trial(jax.random.key(seed)) for seed in tqdm(range(count), label, leave=False)])


def stack(results: list[Any]) -> Any:
    """Like `jax.tree.map(np.stack)`, but the dictionaries keep the order of their keys."""
    if isinstance(results[0], dict):
        return {name: stack([result[name] for result in results]) for name in results[0]}
    return np.stack(results)


def error_rate(model: Any, X: Any, y: Any) -> float:
    return float(np.mean(np.asarray(jcs.check(model).predict(X)) != np.asarray(y)))


@jax.jit(static_argnums=(1, 2))
def planted_rows(key: PRNGKeyArray, rows: int, n: int) -> Float[Array, "rows n"]:
    """20-sparse rows with E‖x‖² = 1: half in the first 4 columns, half in 16 others at random."""
    key_signal, key_clutter = jax.random.split(key)
    signal = jax.random.normal(key_signal, (rows, INFORMATIVE)) / (2 * INFORMATIVE) ** 0.5
    draw = jax.vmap(lambda key: jcs.data.sparse_signal(key, n - INFORMATIVE, 16))
    return jnp.hstack([signal, draw(jax.random.split(key_clutter, rows)) / 32**0.5])
