"""The one-pass covariance, against two passes in NumPy."""

import numpy as np
import pytest
from covariance_reference import each_dtype, make_data
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._problem.sources.moments import moments


@each_dtype
@pytest.mark.parametrize(("n_samples", "size"), [(1, 3), (255, 11), (9000, 11), (1300, 50)])
@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, lambda X: X[::-1, ::-1]])
@pytest.mark.parametrize("weighted", [False, True])
def test_moments(dtype, n_samples, size, layout, weighted):
    X = layout(make_data(n_samples, size).astype(dtype))
    shares = np.random.default_rng(0).dirichlet(np.full(n_samples, 0.2)) if weighted else None
    mean, origin = X[0].astype(float), np.zeros(size)
    S = moments(X, shares, mean, False, 1)
    assert_allclose(mean, np.average(X.astype(float), axis=0, weights=shares), atol=1e-13)
    assert_allclose(S, np.cov(X.T, bias=True, aweights=shares), atol=1e-13)
    assert_array_equal(S, S.T)
    assert_array_equal(moments(X, shares, X[0].astype(float), False, 3), S)
    assert_allclose(moments(X, shares, origin, True, 2), S + np.outer(mean, mean), atol=1e-12)
    assert not origin.any()


@pytest.mark.parametrize("first", [0, 1e7])
def test_a_mean_that_dwarfs_the_spread_costs_no_digits_even_from_an_outlier(first):
    X = np.random.default_rng(0).integers(-9, 9, (20_000, 3)).cumsum(axis=1) * [1, 1, 0.0]
    X[0, 0] = first
    S = moments(X + 1e15, None, X[0] + 1e15, False, 2)
    assert_allclose(S, np.cov(X.T, bias=True), rtol=1e-13)
