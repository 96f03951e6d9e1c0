"""Every test runs under strict dtype and rank promotion."""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_folder():
    """The real data sets. In CI their absence is a failure, not a skip."""
    folder = os.environ.get("JCS_DATA")
    if not folder or not Path(folder).is_dir():
        stop = pytest.fail if os.environ.get("JCS_REQUIRE_DATA") else pytest.skip
        stop("needs the real data sets: set JCS_DATA to their folder")
    return Path(folder)
