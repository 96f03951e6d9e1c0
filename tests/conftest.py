"""Every test runs under strict dtype and rank promotion."""

import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from jcs._src.kernels import build
from jcs._src.kernels.target import forced, standard

# The suite compiles thousands of small programs, and these flags make that six times as quick.
# Setting XLA_FLAGS, even to nothing, tests the optimised code instead.
QUICK_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
# For the workers of pytest-xdist, whose BLAS threads would otherwise spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

gc.set_threshold(200_000)  # tracing makes millions of small objects, and few of them are garbage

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


def pytest_addoption(parser):
    text = "shape every program for this kind of device, whatever it runs on"
    parser.addoption("--target", choices=["cpu", "gpu", "tpu"], help=text)


@pytest.fixture(autouse=True)
def target(request):
    name = request.config.getoption("target")
    with forced(standard(name)) if name else contextlib.nullcontext():
        yield


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=[16, 32, 64])
def width(request):
    """Each width of vector, in bytes, that the native kernel is built for."""
    if request.param > build.load().vector_bytes:
        pytest.skip(f"this CPU has no {8 * request.param}-bit vectors")
    return request.param


@pytest.fixture(scope="session")
def data_folder():
    """The real data sets. In CI their absence is a failure, not a skip."""
    folder = os.environ.get("JCS_DATA")
    if not folder or not Path(folder).is_dir():
        stop = pytest.fail if os.environ.get("JCS_REQUIRE_DATA") else pytest.skip
        stop("needs the real data sets: set JCS_DATA to their folder")
    return Path(folder)
