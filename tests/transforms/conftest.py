import pytest

from jcs._src.kernels import build
from jcs._src.kernels.runtime.target import Target, forced


@pytest.fixture(params=["native", "portable"])
def path(request):
    """Runs a test on each path in turn."""
    if request.param == "native" and build.load().obstacle:
        pytest.skip(build.describe())
    with forced(Target("cpu", kernels=request.param == "native")):
        yield request.param
