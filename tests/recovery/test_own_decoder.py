"""A user's decoder gets all that the built-in ones have. The manual's own is in `test_docs.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcs
from jcs.decoding import SearchResult
from tests.support import assert_close

A = np.diag(np.float32([1, 2, 4]))
Y = np.float32([[3, 0, 1], [1, -8, 2]])


class Shrink(jcs.Decoder):
    """A dense answer that is not least squares."""

    share: jax.Array

    def search(self, signal, k):
        return SearchResult(jnp.arange(signal.D.n), self.share * signal.correlations)


class KnowsItsDerivative(Shrink):
    def equations(self, A, y, noise, penalty, found):
        x = self.share * (A.H @ y) / A.column_norms() ** 2
        return found._replace(values=x.at[found.indices].get(mode="fill", fill_value=0))


def test_its_arrays_are_swept_and_its_answer_is_scaled_pruned_and_judged():
    found = jax.vmap(lambda share: Shrink(share)(A, 1e20 * Y, 2))(np.float32([0.5, 1]))
    assert_close(found[0].x, 0.5e20 * np.array([[3, 0, 0.25], [0, -4, 0.5]]))
    assert_close(found[1].residual_norm, [0, 1e20])
    assert found[1].status.tolist() == [jcs.Status.OK, jcs.Status.MAX_STEPS]


class Told(jcs.Decoder):
    indices: jax.Array
    refits: bool

    def search(self, signal, k):
        if self.refits:
            return jcs.decoding.refit(signal, self.indices, k)
        return SearchResult(self.indices, signal.correlations_at(self.indices))


@pytest.mark.parametrize("refits", [False, True])
def test_a_negative_or_repeated_index_is_not_ok(refits):
    indices = np.int32([[0, 3, 3], [0, 1, -1], [0, 1, 1]])
    found = jax.vmap(lambda indices: Told(indices, refits)(A, Y[1], 3))(indices)
    repeated = jcs.Status.RANK_DEFICIENT if refits else jcs.Status.INVALID_ARGUMENT
    assert found.status.tolist() == [jcs.Status.OK, jcs.Status.INVALID_ARGUMENT, repeated]
    assert_close(found.x[0], [1, 0, 0])


class GivesItsResidual(Told):
    def search(self, signal, k):
        found = super().search(signal, k)
        return found._replace(residual_norm=jnp.linalg.norm(signal.residual(*found[:2])))


def test_nor_is_a_repeat_or_an_excess_that_comes_with_its_own_residual():
    indices = np.int32([[0, 1, 3], [1, 1, 3], [0, 1, 2]])
    found = jax.vmap(lambda indices: GivesItsResidual(indices, False)(A, Y[1], 2))(indices)
    assert found.status.tolist() == [0, jcs.Status.INVALID_ARGUMENT, jcs.Status.MAX_STEPS]


def test_a_derivative_is_right_or_nan():
    def slopes(kind):
        return jax.grad(lambda share, y: kind(share)(A, y, 3).x.sum(), (0, 1))(
            jnp.float32(0.5), Y[1]
        )

    assert np.isnan(slopes(Shrink)[1]).all()
    assert_close(jnp.append(*slopes(KnowsItsDerivative)), [-2.5, 0.5, 0.25, 0.125])


@pytest.mark.slow
def test_the_conformance_suite_names_what_fails():
    with pytest.raises(AssertionError, match=r"(?s)a sparse vector is recovered.*gradients match"):
        jcs.testing.check_decoder(Shrink(jnp.float32(0.5)))


def test_a_plain_function_is_refused_by_decode_and_served_by_from_dense():
    with pytest.raises(TypeError, match=r"jcs\.Decoder"):
        jcs.decode(jcs.omp, A, Y, 1)
    found = jcs.Recovery.from_dense([[0, 1, -3], [2, 0, 0], [np.inf, 0, 1]], 2)
    assert found.indices.tolist() == [[2, 1], [0, 3], [3, 3]] and found.status.tolist() == [0, 0, 3]
    assert [row.indices.tolist() for row in found[::-2]] == [[3, 3], [2, 1]]
    assert jax.jit(lambda i: found[i].x)(1).tolist() == [2, 0, 0]
    with pytest.raises(IndexError):
        found[3]
    with pytest.raises(IndexError):
        found[0, 0]
