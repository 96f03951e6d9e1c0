import numpy as np
import pytest

from jcs._src.recovery.core import decode


@pytest.fixture
def unsettled(monkeypatch):
    """How many signals each stage of an eager call has left."""
    counts, run = [], decode._solve

    def counting(*args):
        found, is_done = run(*args)
        counts.append(np.count_nonzero(~np.asarray(found.is_settled)))
        return found, is_done

    monkeypatch.setattr(decode, "_solve", counting)
    return counts
