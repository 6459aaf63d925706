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
    shares = np.random.default_rng(0).exponential(size=n_samples) ** 4 if weighted else None
    mean, S = moments(X, shares, None, 1)
    assert_allclose(mean, np.average(X.astype(float), axis=0, weights=shares), atol=1e-13)
    assert_allclose(S, np.cov(X.T, bias=True, aweights=shares), atol=1e-13)
    assert_array_equal(S, S.T)
    assert_array_equal(moments(X, shares, None, 3)[1], S)
    assert_allclose(moments(X, shares, np.zeros(size), 2)[1], S + np.outer(mean, mean), atol=1e-12)


def test_a_mean_that_dwarfs_the_spread_costs_no_digits():
    X = np.random.default_rng(0).integers(-9, 9, (20_000, 3)).cumsum(axis=1) * [1, 1, 0.0]
    assert_allclose(moments(X + 1e15, None, None, 2)[1], np.cov(X.T, bias=True), rtol=1e-13)
