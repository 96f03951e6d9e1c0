"""Control flow that bounds memory and work without growing the compiled program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jcs._src.kernels.runtime.target import Budget, Target, by_target

T = TypeVar("T")

Size = int | Callable[[Target], int]  # the rows in a block, which may depend on the device


def rows_per_block(width: int, budget: Budget = Budget.MEMORY, *, least: int = 1) -> Size:
    """As many rows of `width` entries as fill a block, on whichever device runs the loop."""
    return lambda target: max(target.rows(width, budget), least)


def with_block(size: Size, total: int, compute: Callable[[int], T]) -> T:
    """`compute(rows in a block)`, for a loop over `total` rows."""
    return by_target(lambda t: max(1, min(total, size(t) if callable(size) else size)), compute)


def map_rows(fn: Callable[[Any], Any], rows: Any, size: Size) -> Any:
    """`fn(rows)` for a row-wise `fn`, computed on at most `size` rows at a time.

    `fn` meets one shape: the last block overlaps the one before it, rather than being short.
    """
    return with_block(size, _count(rows), functools.partial(_map_blocks, fn, rows))


def _map_blocks(fn: Callable[[Any], Any], rows: Any, size: int) -> Any:
    total = _count(rows)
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


def fold_rows(fn: Callable[[Any, Any], Any], initial: Any, rows: Any, size: Size) -> Any:
    """Folds `fn(accumulator, block)` over blocks of `size` rows and a shorter last one."""
    return with_block(size, _count(rows), functools.partial(_fold_blocks, fn, initial, rows))


def _fold_blocks(fn: Callable[[Any, Any], Any], initial: Any, rows: Any, size: int) -> Any:
    count, rest = divmod(_count(rows), size)
    if (count, rest) == (1, 0):
        return fn(initial, rows)

    def step(accumulator: Any, start: jax.Array) -> tuple[Any, None]:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)
        return fn(accumulator, block), None

    result = initial
    if count:
        result, _ = lax.scan(step, result, jnp.arange(count, dtype=jnp.int32) * size)
    return fn(result, jax.tree.map(lambda x: x[count * size :], rows)) if rest else result


def _count(rows: Any) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def each(fn: Callable[..., Any], *rows: Any) -> Any:
    """`vmap(fn)(*rows)`. A lone row skips `vmap`, under which loops copy their state every step."""
    if _count(rows) != 1:
        return jax.vmap(fn)(*rows)
    return jax.tree.map(lambda x: x[None], fn(*jax.tree.map(lambda x: x[0], rows)))


def replace_if(condition: Bool[Array, ""], value: T, compute: Callable[[], T]) -> T:
    """`compute()` if `condition` holds, and `value` otherwise.

    Under `vmap`, `lax.cond` always runs both branches, but a loop runs only if some case needs it.
    """
    return lax.while_loop(
        lambda state: state[0], lambda _: (jnp.array(False), compute()), (condition, value)
    )[1]
