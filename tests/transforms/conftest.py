import jax
import pytest

from jcs._src import native


@pytest.fixture(scope="module", params=["native", "portable"])
def path(request):
    """Runs a module's tests on each path in turn."""
    if request.param == "native":
        if native.load().obstacle:
            pytest.skip(native.describe())
        yield request.param
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "load", lambda: native.Kernel(0, "under test"))
        jax.clear_caches()
        yield request.param
    jax.clear_caches()
