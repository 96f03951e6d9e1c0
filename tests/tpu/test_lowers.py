"""Every program is lowered for a TPU, which needs no libtpu."""

import re

import jax
import pytest

from tests.tpu.programs import PROGRAMS


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PROGRAMS if not name.endswith("sharded")])
def test_it_lowers_with_no_call_to_the_host(name):
    fn, *arguments = PROGRAMS[name]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        text = jax.jit(fn).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    calls = " ".join(re.findall(r"custom_call @(\w+)", text))
    assert not re.search("callback|jcs|lapack", calls) and "xf64>" not in text
    assert name != "fwht" or calls == "tpu_custom_call"
