"""What every decoder promises. A new decoder joins by being listed in `DECODERS`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcs
from jcs import Status
from tests.contracts.transforms import assert_composes, every_order
from tests.support import (
    assert_close,
    assert_compiles_nothing,
    assert_gradient_matches,
    assert_lowers_for_accelerators,
)

M, N, BATCH = 24, 32, 4


@dataclasses.dataclass(frozen=True)
class Decoder:
    """`solve(A, y, setting)`, where the setting is k, or a level that scales like y·Aᵖᵒʷᵉʳ."""

    solve: Callable
    power: int | None = None
    is_complex: bool = True
    rtol: float = 1e-4

    @property
    def takes_k(self):
        return self.power is None

    @property
    def settings(self):
        return np.int32([3, 1, 2, 4]) if self.takes_k else np.float32([0.2, 0.1, 0.3, 0.4])

    def __call__(self, A, y, setting, max_k=4):
        return self.solve(A, y, setting, **({"max_k": max_k} if self.takes_k else {}))


DECODERS = {
    "omp": Decoder(jcs.omp),
    "omp-nonnegative": Decoder(functools.partial(jcs.omp, nonnegative=True), is_complex=False),
    "correlation_decode": Decoder(jcs.correlation_decode),
    "foba": Decoder(jcs.foba),
    "cosamp": Decoder(jcs.cosamp),
    "subspace_pursuit": Decoder(jcs.subspace_pursuit),
    "htp": Decoder(jcs.htp),
    "ssmp": Decoder(jcs.ssmp, is_complex=False),
    "amp": Decoder(jcs.amp, is_complex=False),
    "lasso_lars": Decoder(jcs.lasso_lars, is_complex=False),
    "lasso": Decoder(jcs.lasso, power=1, is_complex=False),
    "basis_pursuit": Decoder(
        lambda A, y, noise: jcs.basis_pursuit(A, y, noise=noise), power=0, rtol=1e-3
    ),
}


@pytest.fixture(params=DECODERS)
def decoder(request):
    return DECODERS[request.param]


def problem(dtype=np.float32, seed=0):
    """A matrix, and a batch of noisy measurements of positive 3-sparse vectors."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N)) / M**0.5
    if np.issubdtype(dtype, np.complexfloating):
        A = A * np.exp(2j * np.pi * rng.random((M, N)))
    X = rng.permuted(np.pad(rng.uniform(1, 3, (BATCH, 3)), [(0, 0), (0, N - 3)]), axis=1)
    return A.astype(dtype), (X @ A.T + 0.02 * rng.standard_normal((BATCH, M))).astype(dtype)


def test_every_exported_decoder_is_listed():
    exported = {
        name
        for name, value in vars(jcs).items()
        if inspect.isfunction(value) and value.__annotations__.get("return") is jcs.Recovery
    }
    exported.remove("projection_decode")  # it ranks labels, and does not solve y ≈ Ax
    assert exported == {name.partition("-")[0] for name in DECODERS}


def test_the_result_is_well_formed(decoder):
    A, Y = problem()
    result = jcs.check(decoder(A, Y, decoder.settings))
    indices, values, x = map(np.asarray, (result.indices, result.values, result.x))
    assert indices.dtype == result.status.dtype == result.steps.dtype == np.int32
    assert values.dtype == result.residual_norm.dtype == np.float32
    assert (np.diff(np.abs(values)) <= 0).all()
    assert ((indices == N) == (values == 0)).all()
    assert ((x != 0).sum(1) == (values != 0).sum(1)).all()
    assert_close(result.residual_norm, np.linalg.norm(Y - x @ A.T, axis=1))
    if decoder.takes_k:
        assert ((x != 0).sum(1) <= decoder.settings).all()


def test_eager_jit_vmap_and_batched_calls_agree(decoder):
    A, Y = problem()
    batched = decoder(A, Y, decoder.settings).x
    single = [decoder(A, y, s).x for y, s in zip(Y, decoder.settings, strict=True)]
    mapped = jax.jit(jax.vmap(decoder, (None, 0, 0)))(A, Y, decoder.settings).x
    assert_close(batched, np.stack(single))
    assert_close(mapped, np.stack(single))


def test_an_eager_call_on_new_values_compiles_nothing(decoder):
    A, Y = problem()
    decoder(A[:, :1] + A / 1000, Y, decoder.settings)  # so coherent that it needs every stage
    first = decoder(A, Y, decoder.settings).x
    with assert_compiles_nothing():
        second = decoder(*problem(seed=1), decoder.settings[::-1]).x
    assert not np.array_equal(first, second)


@pytest.mark.slow
@pytest.mark.device
def test_a_sweep_compiles_once_and_equals_single_calls(decoder):
    _, Y = problem()
    keys, ms = jax.random.split(jax.random.key(0), 3), np.int32([M, 17, 20])
    basis = jcs.gaussian(keys[0], N, N)  # Hadamard rows alone would have many tied solutions

    def case(key, m, setting):
        A = jcs.srht(key, m, N, max_m=M + 4) @ basis  # matrix-free, and padded with zero rows
        y = jnp.where(np.arange(M + 4) < m, np.pad(Y[0], (0, 4)), 0)
        return decoder(A, y, setting, max_k=5).x

    chex.clear_trace_counter()
    swept = jcs.sweep(chex.assert_max_traces(case, n=1), batch_size=2)
    found = swept(keys, ms, decoder.settings[:3])
    for x, key, m, setting in zip(found, keys, ms, decoder.settings, strict=False):
        # The first case has no padding at all. Padding the others to it saves compiling them.
        A = np.pad((jcs.srht(key, m, N) @ basis).to_dense(), [(0, M - m), (0, 0)])
        assert_close(x, decoder(A, np.pad(Y[0, :m], (0, M - m)), setting).x, decoder.rtol)


@pytest.mark.slow
@pytest.mark.device
def test_float64_agrees_and_gradients_match_finite_differences(decoder):
    A, Y = problem(np.float64)
    setting = decoder.settings[0]
    single = decoder(A.astype(np.float32), Y[0].astype(np.float32), setting).x
    weights = np.cos(np.arange(N))

    def loss(inputs):
        level = setting if decoder.takes_k else inputs[-1]
        result = decoder(inputs[: M * N].reshape(M, N), inputs[M * N : -1], level)
        assert result.values.dtype == np.float64
        return result.x @ weights + result.residual_norm

    with jax.enable_x64():
        inputs = np.concatenate([A.ravel(), Y[0], [setting]])
        value = assert_gradient_matches(loss, inputs)
    single = np.asarray(single)
    assert_close(value, single @ weights + np.linalg.norm(Y[0] - A @ single), decoder.rtol)


@functools.cache
def of_one_vector(name):
    """A decoder as a function of one vector, which holds y and scales the rows of A."""
    A, _ = problem(np.float64)
    decoder = DECODERS[name]

    def solve(inputs):
        result = decoder(inputs[:M, None] * A, inputs[M:], decoder.settings[0])
        return jnp.append(result.x, result.residual_norm)

    return solve, jax.jit(solve)


@every_order(DECODERS)
def test_transformations_compose(name, order, x64):
    solve, plain = of_one_vector(name)
    assert_composes(solve, np.append(np.ones(M), problem(np.float64)[1][0]), order, plain=plain)


def test_the_gradient_of_vmap_over_signals_is_that_of_the_batched_call():
    A, Y = problem()
    mapped = jax.grad(lambda A: jax.vmap(lambda y: jcs.omp(A, y, 3).x)(Y).sum())(A)
    assert_close(mapped, jax.grad(lambda A: jcs.omp(A, Y, 3).x.sum())(A))


@pytest.mark.slow
def test_it_lowers_for_accelerators(decoder):
    A, Y = problem()

    def loss(A, Y, setting):
        return decoder(A, Y, setting).values.sum()

    many = np.tile(Y, (8, 1))  # enough for the Gram matrix to pay
    assert_lowers_for_accelerators(jax.value_and_grad(loss), A, many, decoder.settings[0])


@pytest.mark.parametrize(
    "a, y", [(1e-9, 1), (1e9, 1), (1, 1e-9), (1, 1e9), (1e-9, 1e-9), (1, 1e30)]
)
def test_scaling_only_rescales_the_answer(decoder, a, y):
    A, Y = problem()
    settings = decoder.settings if decoder.takes_k else decoder.settings * y * a**decoder.power
    scaled = jcs.check(decoder(A * a, Y * y, settings))
    assert_close(np.asarray(scaled.x) * (a / y), decoder(A, Y, decoder.settings).x)


def test_bad_signals_get_a_status_and_spare_the_rest(decoder):
    A, Y = problem()
    clean = decoder(A, Y, decoder.settings)
    Y[0, 3], Y[1, 5], Y[2] = np.nan, np.inf, 0
    result = decoder(A, Y, decoder.settings)
    assert result.status.tolist() == [Status.NONFINITE] * 2 + [Status.OK] * 2
    assert (
        np.isnan(np.asarray(result.x)[:2]).all() and np.isnan(np.asarray(result.values)[:2]).all()
    )
    assert (np.asarray(result.indices)[2] == N).all() and not np.asarray(result.x)[2].any()
    assert_close(np.asarray(result.x)[3], np.asarray(clean.x)[3])


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_bad_matrix_gets_a_status(decoder, entry):
    A, Y = problem()
    A[1, 30] = entry
    assert decoder(A, Y, decoder.settings).status.tolist() == [Status.NONFINITE] * BATCH


def test_a_bad_setting_raises_or_gets_a_status(decoder):
    A, Y = problem()
    settings = decoder.settings
    settings[1:3] = -1, 5 if decoder.takes_k else np.nan
    with pytest.raises(ValueError, match=r"(k|noise|penalty) must be"):
        decoder(A, Y, settings)
    result = jax.jit(jax.vmap(decoder, (None, 0, 0)))(A, Y, settings)
    assert result.status.tolist() == [0, Status.INVALID_ARGUMENT, Status.INVALID_ARGUMENT, 0]
    assert np.isnan(np.asarray(result.x)).all(axis=1).tolist() == [False, True, True, False]


def test_mismatched_shapes_raise(decoder):
    A, Y = problem()
    with pytest.raises(ValueError, match=r"y has shape \(24, 4\).*transpose"):
        decoder(A, Y.T, decoder.settings[0])
    with pytest.raises(ValueError, match="one for each signal"):
        decoder(A, Y, decoder.settings[:3])


def test_narrow_integers_are_promoted_first(decoder):
    A, Y = (np.round(x * factor) for x, factor in zip(problem(), (100, 50), strict=True))
    as_floats = decoder(A, Y, decoder.settings).x
    assert_close(decoder(A.astype(np.int8), Y.astype(np.int16), decoder.settings).x, as_floats)


def test_dependent_and_zero_columns_give_a_finite_answer(decoder):
    A, Y = problem()
    A[:, 8:16], A[:, 16:24], A[:, 24:] = A[:, :8], -3 * A[:, :8], 0
    result = decoder(A, Y, decoder.settings)
    x = np.asarray(result.x)
    assert np.abs(x).max() < 100 and x.any() and not x[:, 24:].any()
    assert_close(result.residual_norm, np.linalg.norm(Y - x @ A.T, axis=1))
    assert not np.asarray(decoder(0 * A, Y, decoder.settings).x).any()


def test_complex_data_is_solved_or_refused(decoder):
    A, _ = problem(np.complex64)
    x = np.zeros(N, np.complex64)
    x[[4, 19]] = 2 + 1j, -2j
    setting = 2 if decoder.takes_k else 0.0
    if decoder.is_complex:
        assert_close(jcs.check(decoder(A, A @ x, setting)).x, x, decoder.rtol)
    else:
        with pytest.raises(TypeError, match="real data only"):
            decoder(A, A @ x, setting)
