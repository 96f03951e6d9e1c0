"""When a fit's fall-back runs."""

import jax
import jax.numpy as jnp
import pytest

from jcs._src.planning.runner import with_late_fallback


def magnitude(remember):
    """|x|, whose first try is right only for a positive x; and a record of the tries."""
    tries = []

    def solve(x, *, with_fallback):
        tries.append("full" if with_fallback else "first")
        return (jnp.abs(x) if with_fallback else x), (x >= 0).all()

    return with_late_fallback(solve, remember=remember), tries


@pytest.mark.parametrize(("remember", "later"), [(False, "first"), (True, "full")])
def test_an_eager_call_falls_back_only_if_it_must(remember, later):
    solve, tries = magnitude(remember)
    answers = [solve(jnp.array(x)).tolist() for x in (1.0, -2.0, 3.0, [4.0])]
    assert answers == [1, 2, 3, [4]]
    assert tries == ["first", "first", "full", later, "first"]


def test_a_traced_call_holds_the_fall_back_and_leaves_eager_calls_alone():
    solve, tries = magnitude(remember=True)
    x = jnp.array(-1.0)
    assert jax.jit(solve)(x) == jax.jit(lambda: solve(x))() == solve(-x) == 1
    assert tries == ["full", "full", "first"]


def test_a_try_that_closes_over_a_traced_value_falls_back():
    def shifted(shift):
        def solve(x, *, with_fallback):
            return x + shift + float(with_fallback), shift > 0

        return with_late_fallback(solve, remember=False)(jnp.array(1.0))

    assert jax.vmap(shifted)(jnp.array([1.0, -1.0])).tolist() == [3, 1]
