"""A `jit` that forgets, so that a loop over ever new shapes runs in bounded memory.

JAX keeps what it has traced and compiled for as long as the function lives. A solver takes several
megabytes and a hundred memory maps for each shape, and Linux allows a process 65,530 maps. So each
shape gets a function of its own here, and those that have gone longest unused are dropped.
"""

import contextvars
import dataclasses
import functools
import gc
import operator
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jcs._src.kernels.runtime.op import is_staged, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

KEPT_BYTES = 700e6  # of the host's memory, for all programs together
KEPT_STRAYS = 192  # programs of single operations, which JAX compiles for us outside any `jit`

# What a program takes: a fixed part, and a part for each character of its lowered text.
PROGRAM_BYTES, CHARACTER_BYTES = 1.3e6, 80
TRACED_CHARACTERS = 50_000  # assumed under a bare `vmap` or `grad`, which hide what they lower

_CONFIG: Any = jax.config  # whose options are not typed
_SHAPE_AND_DTYPE = operator.attrgetter("shape", "dtype")
_IS_NESTED = contextvars.ContextVar("is_nested", default=False)


def is_eager(*args: Any) -> bool:
    """Whether a call on these arguments runs now, so that Python can read its result."""
    return not is_staged() and not any(map(is_traced, jax.tree.leaves(args)))


def jit(fn: Function, *, waits: bool = True, **settings: Any) -> Function:
    """Compiles `fn`, with arrays traced and all else static. `settings` go to `jax.jit`.

    A call that `waits` returns once it has run, so that the caller may reuse a NumPy buffer.
    """

    def run(arrays: list[Any], layout: Layout) -> tuple[list[Any], Layout]:
        args, options = layout.filled(arrays)
        return split(fn(*args, **options))

    run.__name__ = getattr(fn, "__name__", run.__name__)
    nested = jax.jit(run)  # which only keeps traces, and is emptied with the strays

    def start(arrays: list[Any], layout: Layout) -> Program:
        own = functools.update_wrapper(lambda arrays: run(arrays, layout), run, ["__name__"])
        compiled = jax.jit(own, **settings)
        if is_eager(arrays):
            size = len(compiled.lower(arrays).as_text())
        else:  # Inside the user's own `jit` it is only traced.
            size = TRACED_CHARACTERS if is_eager() else 0
        return Program(compiled, PROGRAM_BYTES + CHARACTER_BYTES * size)

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        arrays, tree, others = _parts((args, options))
        if _IS_NESTED.get() or _CONFIG.jax_disable_jit:
            results, layout = nested(arrays, Layout(tree, others))
            return layout.filled(results)
        key = run, tree, others, *map(_SHAPE_AND_DTYPE, arrays)
        token = _IS_NESTED.set(True)
        try:
            program = _KEPT.get(key) or _KEPT.add(key, start(arrays, Layout(tree, others)))
            results, layout = program.run(arrays)
        finally:
            _IS_NESTED.reset(token)
        for result in results if waits else ():
            if not is_traced(result):
                result.block_until_ready()
        return layout.filled(results)

    return cast(Function, call)


def on_device(x: Array | np.ndarray | np.generic) -> Array:
    """`jnp.asarray`, whose program is kept for as long as its shape is in use."""
    if isinstance(x, jax.Array):
        return x
    return jnp.asarray(x) if _IS_NESTED.get() else _placed(x)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a pytree but its arrays. Leaves go with their types, since 1 == 1.0 == True."""

    tree: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    def filled(self, arrays: list[Any]) -> Any:
        rest = iter(arrays)
        return self.tree.unflatten([leaf[1] if leaf else next(rest) for leaf in self.leaves])


def split(value: Any) -> tuple[list[Any], Layout]:
    arrays, *layout = _parts(value)
    return arrays, Layout(*layout)


def _parts(value: Any) -> tuple[list[Any], Any, Any]:
    leaves, tree = jax.tree_util.default_registry.flatten(value)
    arrays, others = [], []
    for leaf in leaves:
        if is_array := eqx.is_array(leaf):
            arrays.append(leaf)
        others.append(None if is_array else (type(leaf), leaf))
    return arrays, tree, tuple(others)


class Program(NamedTuple):
    run: Callable[..., Any]
    size: float  # in bytes


class Kept:
    """The programs that were used last, as many as fit in `KEPT_BYTES`."""

    def __init__(self) -> None:
        self.programs: OrderedDict[Hashable, Program] = OrderedDict()
        self.lock = threading.RLock()
        self.others = 0  # how many programs outlived the last sweep, ours apart
        self.dropped = 0  # since that sweep

    def get(self, key: Hashable) -> Program | None:
        with self.lock:
            if program := self.programs.get(key):
                self.programs.move_to_end(key)
            return program

    def add(self, key: Hashable, program: Program) -> Program:
        with self.lock:
            room = KEPT_BYTES - program.size
            while self.programs and sum(kept.size for kept in self.programs.values()) > room:
                self.programs.popitem(last=False)
                self.dropped += 1
            # A dropped program leaves behind the traces of the functions that it called.
            if max(self._count_others() - self.others, self.dropped) > KEPT_STRAYS:
                self._sweep()
            self.programs[key] = program
        return program

    def _count_others(self) -> int:
        return len(jax.local_devices()[0].client.live_executables()) - len(self.programs)

    def _sweep(self) -> None:
        """`jax.clear_caches`, but sparing our programs and all that the user has compiled."""
        kind: Any = type(jax.jit(abs))
        ours = {id(program.run) for program in self.programs.values()}
        for function in [x for x in gc.get_objects() if type(x) is kind and id(x) not in ours]:
            if str(function.__module__).startswith(("jax.", "jcs._src.kernels.")):
                function.clear_cache()
        gc.collect()
        self.others, self.dropped = self._count_others(), 0


_KEPT = Kept()
_placed = jit(jnp.asarray, inline=True)
