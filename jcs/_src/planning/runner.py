"""Running stages in turn: try, check, and pass on what is unsettled."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jcs._src.checks import is_traced
from jcs._src.kernels.runtime.loops import replace_if
from jcs._src.kernels.runtime.programs import is_eager
from jcs._src.kernels.select import top_k

T = TypeVar("T")


def in_turn(attempt: Callable[[int | None, T | None], tuple[T, Any]], *arguments: Any) -> T:
    """Calls `attempt(stage, earlier result)` until it says that its result is settled.

    Later stages are most of a program, so an eager call compiles one only when it is needed. If
    the `arguments` are traced, the stage is None, which stands for all of them in one program.
    """
    if not is_eager(*arguments):
        return attempt(None, None)[0]
    result = None
    for stage in itertools.count():
        result, is_settled = attempt(stage, result)
        if is_settled:
            return result
    raise AssertionError


def with_late_fallback(solve: Callable[..., tuple[T, Any]], *, remember: bool) -> Callable[..., T]:
    """`in_turn` for a `solve(*arguments, with_fallback)` that gives a result and if it is settled.

    To `remember` is to skip the first try at shapes whose fall-back has been compiled. That needs
    both to give the same result wherever the first is settled.
    """
    compiled = set()

    def call(*arguments: Any) -> T:
        leaves = jax.tree.leaves(arguments) if remember else ()
        shapes = tuple(getattr(x, "shape", None) for x in leaves)

        def attempt(stage: int | None, _: T | None) -> tuple[T, Any]:
            if stage == 0 and shapes not in compiled:
                result, is_settled = solve(*arguments, with_fallback=False)
                # A user's operator may close over a traced value.
                return result, not is_traced(is_settled) and np.asarray(is_settled)
            if remember and stage is not None:
                compiled.add(shapes)
            return solve(*arguments, with_fallback=True)[0], True

        return in_turn(attempt, *arguments)

    return call


class RowStage(NamedTuple):
    """A stage for a batch of separate problems.

    Attributes:
        prepare: Does the work that all rows share, and gives the function from rows to results.
            Those are a named tuple of arrays, one of which is `is_settled`.
        size: How many rows it takes at a time, if it is not the first.
    """

    prepare: Callable[[], Callable[[Any], Any]]
    size: int


def on_rows(
    stages: Sequence[RowStage], only: int | None, rows: Any, pending: Bool[Array, " rows"]
) -> Any:
    """Runs `only` one stage, or else all. After the first, only `pending` rows of it count."""
    if only:
        return _again(stages[only], rows, pending, None)
    found = stages[0].prepare()(rows)
    for stage in stages[1:] if only is None else ():
        pending = ~found.is_settled
        # A stage that no row needs does not prepare either.
        found = replace_if(
            pending.any(), found, lambda s=stage, p=pending, f=found: _again(s, rows, p, f)
        )
    return found


def merged(is_new: Bool[Array, "*rows"], new: T, old: T) -> T:
    """The results for each row, from one or the other."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_new, range(is_new.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, new, old)


def _again(stage: RowStage, rows: Any, pending: Array, found: Any) -> Any:
    """`found`, with the pending rows solved again, a few at a time."""
    solve, count = stage.prepare(), len(pending)
    if stage.size >= count:
        return solve(rows) if found is None else merged(pending, solve(rows), found)
    solve_some = jax.jit(lambda chosen: solve(jax.tree.map(lambda x: x[chosen], rows)))
    if found is None:
        shapes = solve_some.eval_shape(jnp.zeros(stage.size, jnp.int32))
        found = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)

    def step(state: tuple[Any, Array]) -> tuple[Any, Array]:
        found, pending = state
        # Spare places repeat the first, so that no row's answer depends on the others.
        chosen = top_k(pending.astype(jnp.float32), stage.size)
        chosen = jnp.where(pending[chosen], chosen, chosen[0])
        found = jax.tree.map(lambda x, new: x.at[chosen].set(new), found, solve_some(chosen))
        return found, pending.at[chosen].set(False)

    return lax.while_loop(lambda state: state[1].any(), step, (found, pending))[0]
