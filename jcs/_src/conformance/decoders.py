"""What every decoder promises."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcs._src.conformance.support import (
    assert_close,
    assert_compiles_nothing,
    assert_gradient_matches,
    assert_raises,
    require,
    run_all,
)
from jcs._src.recovery.core.decoder import Decoder
from jcs._src.recovery.core.result import Recovery
from jcs._src.status import Status, check

M, N, BATCH = 24, 32, 4


def check_decoder(
    decoder: Decoder | Callable[..., Recovery], *, real: bool = False, rtol: float = 1e-4
) -> None:
    """Holds a decoder to what the built-in ones promise, on small 24×32 problems.

    It checks recovery, the form of the result, `jit`, `vmap` and batches, scaling, derivatives, and
    bad, degenerate and complex input. It compiles some ten programs.

    Args:
        decoder: A `Decoder`, or a function `(A, y, k, *, max_k=None) -> Recovery`.
        real: Whether a function must refuse complex data. A `Decoder` says so itself.
        rtol: How closely it must recover a sparse vector, and agree with itself in float64.

    Raises:
        AssertionError: It names every check that failed.
    """
    subject = Subject(
        decoder, is_complex=not (real or getattr(decoder, "is_real", False)), rtol=rtol
    )
    run_all([*CHECKS, float64_agrees_and_gradients_match_finite_differences], subject)


@dataclasses.dataclass(frozen=True, eq=False)
class Subject:
    """`solve(A, y, setting)`, where the setting is k, or a level that scales like y·Aᵖᵒʷᵉʳ."""

    solve: Callable[..., Recovery]
    power: int | None = None
    is_complex: bool = True
    rtol: float = 1e-4
    block: int = 1  # the columns that one unit of k stands for

    @property
    def takes_k(self) -> bool:
        return self.power is None

    @property
    def settings(self) -> np.ndarray:
        if self.takes_k:
            return np.array([3, 1, 2, 4], np.int32)
        return np.array([0.2, 0.1, 0.3, 0.4], np.float32)

    def __call__(self, A: Any, y: Any, setting: Any, max_k: int = 4) -> Recovery:
        return self.solve(A, y, setting, **({"max_k": max_k} if self.takes_k else {}))


def problem(dtype: Any = np.float32, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A matrix, and a batch of noisy measurements of positive 3-sparse vectors."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N)) / M**0.5
    if np.issubdtype(dtype, np.complexfloating):
        A = A * np.exp(2j * np.pi * rng.random((M, N)))
    X = rng.permuted(np.pad(rng.uniform(1, 3, (BATCH, 3)), [(0, 0), (0, N - 3)]), axis=1)
    return A.astype(dtype), (X @ A.T + 0.02 * rng.standard_normal((BATCH, M))).astype(dtype)


def the_result_is_well_formed(decoder: Subject) -> None:
    A, Y = problem()
    result = check(decoder(A, Y, decoder.settings))
    indices, values, x = map(np.asarray, (result.indices, result.values, result.x))
    counts = indices.dtype, result.status.dtype, result.steps.dtype
    require([dtype == np.int32 for dtype in counts], "indices, steps and status must be int32")
    require(values.dtype == result.residual_norm.dtype == np.float32, "it must keep float32")
    require(np.diff(np.abs(values)) <= 0, "the values must fall in magnitude")
    require((indices == N) == (values == 0), "an unused slot must hold the index n and the value 0")
    require((x != 0).sum(1) == (values != 0).sum(1), "an index is repeated")
    assert_close(result.residual_norm, np.linalg.norm(Y - x @ A.T, axis=1))
    if decoder.takes_k:
        require((x != 0).sum(1) <= decoder.settings * decoder.block, "it has over k non-zeros")


def a_sparse_vector_is_recovered(decoder: Subject) -> None:
    A, X = problem()[0], np.zeros((BATCH, N), np.float32)
    X[:, [4, 19]] = 2, 1.5
    settings = np.full_like(decoder.settings, 2 if decoder.takes_k else 0)
    assert_close(check(decoder(A, X @ A.T, settings)).x, X, decoder.rtol)


def eager_jit_vmap_and_batched_calls_agree(decoder: Subject) -> None:
    A, Y = problem()
    single = np.stack([decoder(A, y, s).x for y, s in zip(Y, decoder.settings, strict=True)])
    assert_close(decoder(A, Y, decoder.settings).x, single)
    assert_close(jax.jit(jax.vmap(decoder, (None, 0, 0)))(A, Y, decoder.settings).x, single)


def an_eager_call_on_new_values_compiles_nothing(decoder: Subject) -> None:
    A, Y = problem()
    decoder(A[:, :1] + A / 1000, Y, decoder.settings)  # so coherent that it needs every stage
    first = decoder(A, Y, decoder.settings).x
    with assert_compiles_nothing():
        second = decoder(*problem(seed=1), decoder.settings[::-1]).x
    require(not np.array_equal(first, second), "the answer did not change")


def scaling_only_rescales_the_answer(decoder: Subject) -> None:
    A, Y = problem()
    for a, y in [(1e-9, 1), (1e9, 1), (1, 1e-9), (1, 1e9), (1e-9, 1e-9), (1, 1e30)]:
        factor = 1 if decoder.power is None else y * a**decoder.power
        scaled = check(decoder(A * a, Y * y, decoder.settings * factor))
        assert_close(np.asarray(scaled.x) * (a / y), decoder(A, Y, decoder.settings).x)


def bad_signals_get_a_status_and_spare_the_rest(decoder: Subject) -> None:
    A, Y = problem()
    clean = np.asarray(decoder(A, Y, decoder.settings).x)
    Y[0, 3], Y[1, 5], Y[2] = np.nan, np.inf, 0
    result = decoder(A, Y, decoder.settings)
    indices, values, x = map(np.asarray, (result.indices, result.values, result.x))
    np.testing.assert_array_equal(result.status, [Status.NONFINITE] * 2 + [Status.OK] * 2)
    require(np.isnan(x[:2]).all() and np.isnan(values[:2]).all(), "a bad answer must be NaN")
    require((indices[2] == N).all() and not x[2].any(), "the answer for zero must be zero")
    assert_close(x[3], clean[3])


def a_bad_matrix_gets_a_status(decoder: Subject) -> None:
    A, Y = problem()
    for entry in (np.nan, np.inf):
        A[1, 30] = entry
        np.testing.assert_array_equal(decoder(A, Y, decoder.settings).status, Status.NONFINITE)


def a_bad_setting_raises_or_gets_a_status(decoder: Subject) -> None:
    (A, Y), settings = problem(), decoder.settings
    settings[1:3] = -1, 5 if decoder.takes_k else np.nan
    with assert_raises(ValueError, " must be "):
        decoder(A, Y, settings)
    result = jax.jit(jax.vmap(decoder, (None, 0, 0)))(A, Y, settings)
    is_bad = np.array([False, True, True, False])
    np.testing.assert_array_equal(result.status, is_bad * Status.INVALID_ARGUMENT)
    np.testing.assert_array_equal(np.isnan(np.asarray(result.x)).all(axis=1), is_bad)


def mismatched_shapes_raise(decoder: Subject) -> None:
    A, Y = problem()
    with assert_raises(ValueError, "transpose"):
        decoder(A, Y.T, decoder.settings[0])
    with assert_raises(ValueError, "one for each signal"):
        decoder(A, Y, decoder.settings[:3])


def narrow_integers_are_promoted_first(decoder: Subject) -> None:
    A, Y = (np.round(x * factor) for x, factor in zip(problem(), (100, 50), strict=True))
    as_floats = decoder(A, Y, decoder.settings).x
    assert_close(decoder(A.astype(np.int8), Y.astype(np.int16), decoder.settings).x, as_floats)


def dependent_and_zero_columns_give_a_finite_answer(decoder: Subject) -> None:
    A, Y = problem()
    A[:, 8:16], A[:, 16:24], A[:, 24:] = A[:, :8], -3 * A[:, :8], 0
    result = decoder(A, Y, decoder.settings)
    x = np.asarray(result.x)
    require(np.abs(x).max() < 100 and x.any(), "the answer is huge, or is zero")
    require(x[:, 24:] == 0, "a column of zeros is used")
    assert_close(result.residual_norm, np.linalg.norm(Y - x @ A.T, axis=1))
    require(np.asarray(decoder(0 * A, Y, decoder.settings).x) == 0, "a matrix of zeros is used")


def complex_data_is_solved_or_refused(decoder: Subject) -> None:
    A, x = problem(np.complex64)[0], np.zeros(N, np.complex64)
    x[[4, 19]] = 2 + 1j, -2j
    setting = 2 if decoder.takes_k else 0.0
    try:
        if decoder.is_complex:
            assert_close(check(decoder(A, A @ x, setting)).x, x, decoder.rtol)
        else:
            with assert_raises(TypeError, "real data only"):
                decoder(A, A @ x, setting)
    except ValueError as error:
        require(str(error).startswith('method="'), f"only a forced method may refuse so: {error}")


def float64_agrees_and_gradients_match_finite_differences(decoder: Subject) -> None:
    (A, Y), setting, weights = problem(np.float64), decoder.settings[0], np.cos(np.arange(N))
    single = np.asarray(decoder(A.astype(np.float32), Y[0].astype(np.float32), setting).x)

    def loss(inputs: Any) -> Any:
        level = setting if decoder.takes_k else inputs[-1]
        result = decoder(inputs[: M * N].reshape(M, N), inputs[M * N : -1], level)
        require(result.values.dtype == np.float64, "it must keep float64")
        return result.x @ weights + result.residual_norm

    with jax.enable_x64():
        value = assert_gradient_matches(loss, np.concatenate([A.ravel(), Y[0], [setting]]))
    assert_close(value, single @ weights + np.linalg.norm(Y[0] - A @ single), decoder.rtol)


CHECKS = (
    the_result_is_well_formed,
    a_sparse_vector_is_recovered,
    eager_jit_vmap_and_batched_calls_agree,
    an_eager_call_on_new_values_compiles_nothing,
    scaling_only_rescales_the_answer,
    bad_signals_get_a_status_and_spare_the_rest,
    a_bad_matrix_gets_a_status,
    a_bad_setting_raises_or_gets_a_status,
    mismatched_shapes_raise,
    narrow_integers_are_promoted_first,
    dependent_and_zero_columns_give_a_finite_answer,
    complex_data_is_solved_or_refused,
)
