"""The automatic grid reaches every feature's scale."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import make_data
from numpy.testing import assert_allclose

from sklearn_mlsparse import MultilevelL1LogisticRegressionCV as Search
from sklearn_mlsparse import logistic_path


@pytest.mark.parametrize(
    "scales",
    [
        [1, 1e11],
        [1] + [1e11] * 19,
        [1e-9] + [1] * 19,
        # At the grid's end the largest column's penalty is lost in rounding, and a fit says so.
        pytest.param([1, 1e25, 1e-20, 1e12], marks=pytest.mark.filterwarnings("ignore:Rounding")),
        np.logspace(0, 24, 13),
    ],
    ids=["one huge", "most huge", "one tiny", "scattered", "a continuum"],
)
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_the_feature_that_matters_enters_whatever_the_others_scales(scales, storage):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, len(scales)))
    y = X[:, 0] + 0.3 * rng.standard_normal(100) > 0
    X = storage(X * scales)
    assert (Search(cv=3).fit(X, y).predict(X) == y).mean() > 0.85
    path = logistic_path(X, y, Cs=8)
    assert len(path.Cs) == 8
    assert (np.diff(path.Cs) > 0).all()
    assert not path.coefs[0].nnz
    assert 0 in path.coefs[-1].indices


@pytest.mark.parametrize("l1_ratio", [0.5, 0])
def test_an_l2_penalty_lets_a_tiny_feature_in_too(l1_ratio):
    X = np.random.default_rng(0).standard_normal((100, 3))
    y = X[:, 0] + X[::-1, 0] > 0
    X[:, 0] *= 1e-6
    assert (Search(cv=3, l1_ratios=[l1_ratio]).fit(X, y).predict(X) == y).mean() > 0.7


def test_one_huge_column_does_not_empty_a_search_of_separable_classes():
    X = np.random.default_rng(0).standard_normal((100, 2)) * [1, 1e11]
    y = X[:, 0] > 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best C")  # No C is too large for such classes.
        assert (Search().fit(X, y).predict(X) == y).mean() > 0.97


def test_constant_columns_do_not_stretch_the_grid():
    X, y = make_data()
    rounded = (X[:, 0] + 0.1) - X[:, 0]
    padded = np.column_stack([X, rounded, np.ones(120), np.zeros(120), 1e-200 * X[:, 1]])
    assert np.ptp(rounded) > 0
    Cs = logistic_path(padded, y, Cs=4).Cs
    assert_allclose(Cs, logistic_path(X, y, Cs=1).Cs * np.geomspace(1, 1000, 4))
