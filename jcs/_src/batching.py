"""Control flow that bounds memory and work without growing the compiled program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")

BLOCK_ENTRIES = 2**22  # what one temporary may hold: 16 MB of float32


def rows_per_block(width: int, entries: int = BLOCK_ENTRIES) -> int:
    """How many rows of `width` entries fill a block."""
    return max(1, entries // max(1, width))


def map_rows(fn: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`fn(rows)` for a row-wise `fn`, computed on at most `size` rows at a time.

    `fn` is traced once: the last block overlaps the one before it, rather than being short.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    if total <= size:
        return fn(rows)
    count = -(-total // size)
    size = -(-total // count)

    def block(start: jax.Array) -> Any:
        return fn(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows))

    def join(blocks: jax.Array) -> jax.Array:
        whole = blocks.reshape(count * size, *blocks.shape[2:])
        overlap = count * size - total
        if not overlap:
            return whole
        return jnp.concatenate([whole[: (count - 1) * size], blocks[-1, overlap:]])

    return jax.tree.map(join, lax.map(block, jnp.arange(count, dtype=jnp.int32) * size))


def fold_rows(fn: Callable[[Any, Any], Any], initial: Any, rows: Any, size: int) -> Any:
    """Folds `fn(accumulator, block)` over blocks of `size` rows and a shorter last one."""
    count, rest = divmod(jax.tree.leaves(rows)[0].shape[0], size)

    def step(accumulator: Any, start: jax.Array) -> tuple[Any, None]:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)
        return fn(accumulator, block), None

    result = initial
    if count:
        result, _ = lax.scan(step, result, jnp.arange(count, dtype=jnp.int32) * size)
    return fn(result, jax.tree.map(lambda x: x[count * size :], rows)) if rest else result


def replace_if(condition: Bool[Array, ""], value: T, compute: Callable[[], T]) -> T:
    """`compute()` if `condition` holds, and `value` otherwise.

    Under `vmap`, `lax.cond` always runs both branches, but a loop runs only if some case needs it.
    """
    return lax.while_loop(
        lambda state: state[0], lambda _: (jnp.array(False), compute()), (condition, value)
    )[1]
