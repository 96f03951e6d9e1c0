"""Primitives with two lowerings, so that the path is chosen only when compiling."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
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


def define_head_start(name: str, no_steps: Callable[..., list[Array]], *, shared: int) -> Primitive:
    """A primitive whose kernel takes the first steps of an iteration that JAX then finishes.

    Its first `shared` operands describe a matrix, and the rest a batch of problems on it. Without
    the kernel, and under `vmap` over the matrix, `no_steps` gives the iteration's first state.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True

    def batch(operands: Any, dims: Any, **params: Any) -> tuple[list[Array], list[int]]:
        size = next(x.shape[dim] for x, dim in zip(operands, dims, strict=True) if dim is not None)
        problems = [
            jnp.broadcast_to(x, (size, *x.shape)) if dim is None else jnp.moveaxis(x, dim, 0)
            for x, dim in zip(operands[shared:], dims[shared:], strict=True)
        ]
        run = primitive.bind if all(dim is None for dim in dims[:shared]) else no_steps
        results = run(*operands[:shared], *problems, **params)
        return results, [0] * len(results)

    def lower_for_cpu(ctx: Any, *operands: Any, **params: Any) -> Any:
        rule = native.lowering(name, ctx) or mlir.lower_fun(no_steps)
        return rule(ctx, *operands, **params)

    primitive.def_impl(no_steps)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(no_steps))
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    return primitive
