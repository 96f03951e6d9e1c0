import pytest


@pytest.fixture(autouse=True)
def double_precision(x64):
    """Rounding must not be mistaken for a counterexample, nor hide one."""
