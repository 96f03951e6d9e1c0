"""The Walsh-Hadamard transform against fht-cpu, and its portable path against radix 2."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jcs
from benchmarks.harness import Race, Study, benchmark, measure
from jcs._src.kernels import build
from jcs._src.kernels.runtime.target import Target, forced


def signals(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def agreement(ours: jax.Array, theirs: np.ndarray) -> str:
    error = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
    if not error < 1e-5:
        raise AssertionError(f"the transforms differ by {error:.1e} of the largest entry")
    return f"within {error:.0e}"


def against_fht_cpu(shape: tuple[int, ...], target: float) -> Race:
    import fht_cpu

    x = signals(*shape)
    on_device = jnp.asarray(x)
    return Race(
        job=f"FWHT {'×'.join(map(str, shape))}, {build.describe()}",
        peer="fht-cpu, out of place",
        ours=lambda: jcs.fwht(on_device),
        theirs=lambda: fht_cpu.fht(x, inplace=False),
        # The peer is not charged for the normalisation, which it leaves out.
        compare=lambda ours, theirs: agreement(ours, theirs / np.sqrt(shape[-1])),
        target=target,
    )


@jax.jit
def radix_2(x: jax.Array) -> jax.Array:
    batch, n = x.shape
    for stage in range(n.bit_length() - 1):
        pairs = x.reshape(batch, -1, 2, 2**stage)
        low, high = pairs[:, :, 0], pairs[:, :, 1]
        x = jnp.stack([low + high, low - high], axis=2)
    return x.reshape(batch, n) * n**-0.5


def against_radix_2(shape: tuple[int, int]) -> Race:
    x = jnp.asarray(signals(*shape))
    with forced(Target("cpu", kernels=False)):
        portable = jax.jit(jcs.fwht).lower(x)
    compiled = functools.cache(portable.compile)
    return Race(
        job=f"FWHT {shape[0]}×{shape[1]}, portable path",
        peer="radix 2 in JAX",
        ours=lambda: compiled()(x),
        theirs=lambda: radix_2(x),
        compare=lambda ours, theirs: agreement(ours, np.asarray(theirs)),
        target=2.5,
    )


@benchmark
def short_rows(quick: bool) -> Race:
    return against_fht_cpu((64 if quick else 4096, 1024), target=1.4)


@benchmark
def long_rows(quick: bool) -> Race:
    return against_fht_cpu((4 if quick else 256, 16384), target=1.4)


@benchmark
def one_vector(quick: bool) -> Race:
    return against_fht_cpu((2**16 if quick else 2**20,), target=1.2)


@benchmark
def portable_short_rows(quick: bool) -> Race:
    return against_radix_2((64 if quick else 4096, 1024))


@benchmark
def portable_long_rows(quick: bool) -> Race:
    return against_radix_2((4 if quick else 256, 16384))


@benchmark
def growth(quick: bool) -> Study:
    def cost(shape: tuple[int, int]) -> tuple[np.ndarray, str]:
        x, seconds = jnp.asarray(signals(*shape)), 0.02 if quick else 3
        ours = measure(lambda: jcs.fwht(x), seconds=seconds)
        negation = measure(lambda: -x, seconds=seconds)
        work = np.array([x.size * np.log2(shape[1]), ours.best, negation.best])
        return work, f"{ours.memory * 2**20 / x.nbytes:.1f}"

    def compare(small: tuple[int, int], large: tuple[int, int]) -> dict[str, object]:
        (before, memory_before), (after, memory_after) = cost(small), cost(large)
        return {
            "Sizes": f"{small[0]}×{small[1]} to {large[0]}×{large[1]}",
            **dict(
                zip(["Operations", "Time", "Time of -x"], (after / before).round(1), strict=True)
            ),
            "Memory over input": f"{memory_before}, {memory_after}",
        }

    rows, n = (64, 2**14) if quick else (2**13, 2**23)
    return Study(
        title="Growth of the FWHT",
        method="Each figure is the larger job over the smaller, except the peak of added memory, "
        "which is given for both. Negating the same array shows the cost of memory alone.",
        rows=[compare((rows, 1024), (10 * rows, 1024)), compare((1, n), (1, 8 * n))],
    )
