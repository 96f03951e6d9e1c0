"""Running one function over many cases, in chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jcs._src.batching import map_rows
from jcs._src.checks import is_traced, static_int


def sweep(fn: Callable[..., Any], *, batch_size: int, progress: bool = False) -> Callable[..., Any]:
    """Like `jax.vmap(fn)` over all arguments, but compiled once and run in chunks.

    Args:
        fn: A pure function of one case.
        batch_size: The most cases in memory at a time.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A function whose arguments have one case along their first axis, as do its results.

    Example:
        >>> jcs.sweep(lambda a, b: a * b, batch_size=2)(jnp.arange(3), jnp.arange(3)).tolist()
        [0, 1, 4]
    """
    batch_size = static_int(batch_size, "batch_size")
    run = jax.jit(jax.vmap(lambda case: fn(*case[0], **case[1])))

    def swept(*args: Any, **kwargs: Any) -> Any:
        cases = (args, kwargs)
        total = _count(cases)
        if any(map(is_traced, jax.tree.leaves(cases))) or not total:
            return map_rows(run, cases, batch_size)
        size = min(batch_size, total)
        chunks = []
        with tqdm(total=total, unit="case", disable=not progress) as bar:
            for start in range(0, total, size):
                # Repeating the last case fills the last chunk, so that one program serves all.
                index = np.minimum(np.arange(start, start + size), total - 1)
                chunk = run(jax.tree.map(lambda x, index=index: x[index], cases))
                chunks.append(jax.block_until_ready(chunk))
                bar.update(min(size, total - start))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:total], *chunks)

    return swept


def _count(cases: Any) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(cases)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            f"sweep got arguments of shapes {shapes}. Pass arrays with one case a row and equally "
            "many rows, and close over whatever is fixed."
        )
    return shapes[0][0]
