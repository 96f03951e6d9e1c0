import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import GaussianRandomProjection

import jcs
from jcs.sklearn import RandomProjection
from tests.support import assert_close

X = np.random.default_rng(0).standard_normal((10, 300))


@pytest.mark.parametrize(
    "operator",
    [jcs.gaussian, *(pytest.param(f, marks=pytest.mark.slow) for f in (jcs.srht, jcs.sparse_sign))],
)
def test_it_takes_as_many_components_as_scikit_learn_and_keeps_lengths(operator):
    ours = RandomProjection(eps=0.5, operator=operator, random_state=0).fit(X)
    assert ours.components_.shape == GaussianRandomProjection(eps=0.5).fit(X).components_.shape
    for kind in np.array, scipy.sparse.csr_array:
        assert_close(ours.transform(kind(X)), X @ ours.components_.T)
    assert np.abs((ours.transform(X) ** 2).sum(1) / (X**2).sum(1) - 1).max() < 0.5


def test_the_seed_decides_the_operator():
    a, b, c = (RandomProjection(eps=0.5, random_state=seed).fit(X) for seed in (0, 0, 1))
    assert np.array_equal(a.components_, b.components_)
    assert not np.allclose(a.components_, c.components_)


def test_frames_keep_their_index_and_get_names():
    frame = pd.DataFrame(X, index=list("abcdefghij")).add_prefix("x")
    projection = RandomProjection(eps=0.5).set_output(transform="pandas")
    result = projection.fit_transform(frame)
    assert projection.feature_names_in_.tolist() == frame.columns.tolist()
    assert result.index.equals(frame.index)
    assert result.columns.tolist() == [f"randomprojection{i}" for i in range(110)]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="Raise eps, or pass n_components"):
        RandomProjection().fit(X)
    with pytest.raises(TypeError, match=r"such as jcs\.srht"):
        RandomProjection(2, operator="srht").fit(X)
    with pytest.raises(TypeError, match="real data only"):
        RandomProjection(2, operator=lambda *_: jcs.as_operator(1j * X[:2])).fit(X)
    with pytest.warns(DataDimensionalityWarning, match="only 3 feature"):
        RandomProjection(4).fit(X[:, :3])
