"""Primitives with two lowerings, so that the path is chosen only when compiling."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh
from jaxtyping import Array

from jcs._src import native


class Target(NamedTuple):
    """What a program is compiled for, and over how many devices XLA may split its arrays."""

    is_cpu: bool
    devices: int

    @property
    def is_one_cpu(self) -> bool:
        """Whether to merge and loop over batch axes, which would undo any sharding."""
        return self.is_cpu and self.devices == 1


def define(name: str, in_jax: Callable[..., Array], *options: str) -> Primitive:
    """A primitive that lowers to the kernel of that name where it can, and else to `in_jax`.

    `options` names its static parameters. `in_jax` takes them too, and a `target`.
    """
    primitive = Primitive(name)

    def run(*operands: Array, **params: Any) -> Array:
        with jax.disable_jit(False):
            return compiled(*operands, **params)

    def lower(ctx: Any, *operands: Any, is_cpu: bool, **params: Any) -> Any:
        if is_cpu and (kernel := native.lowering(name, ctx)):
            return kernel(ctx, *operands, **params)
        target = Target(is_cpu, native.automatic_devices(ctx))
        # With the shardings left out of the types, the compiler works them out.
        bare_in, bare_out = (
            [ShapedArray(a.shape, a.dtype) for a in avals]
            for avals in (ctx.avals_in, ctx.avals_out)
        )
        rule = mlir.lower_fun(functools.partial(in_jax, target=target), multiple_results=False)
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            return rule(ctx.replace(avals_in=bare_in, avals_out=bare_out), *operands, **params)

    compiled = jax.jit(primitive.bind, static_argnames=options)
    primitive.def_impl(run)
    mlir.register_lowering(primitive, functools.partial(lower, is_cpu=False))
    mlir.register_lowering(primitive, functools.partial(lower, is_cpu=True), platform="cpu")
    return primitive
