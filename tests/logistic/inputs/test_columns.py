"""The columns' deviations, as a model reports them."""

import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import STORAGES, make_data
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse import MultilevelL1LogisticRegression as Model


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("standardize", [True, False])
def test_deviations_are_exact_whatever_the_means(storage, dtype, standardize):
    X, y = make_data(50, 9, density=0.5)
    weights = np.append(0, np.linspace(0.1, 2, 49))
    X[:, 0] += 1e6
    X[:, 1], X[1:, 2], X[:, 3] = 0.1, 0.7, 0  # The second is constant only where there is weight.
    X[:, 4] *= 1e20 if standardize else 1
    X = X.astype(dtype)
    model = Model(l1_ratio=0, standardize=standardize).fit(STORAGES[storage](X), y, weights)
    variances = np.cov(X.T.astype(float), aweights=weights, bias=True).diagonal()
    assert_allclose(model.standardized_coef_, model.coef_ * variances**0.5, rtol=1e-12, atol=1e-15)
    assert_array_equal(np.flatnonzero(model.standardized_coef_ == 0), [1, 2, 3])


def test_many_columns_with_large_means():
    X, y = make_data(2000, 1200)
    plain, shifted = (Model(C=0.02, standardize=True).fit(X + mean, y) for mean in (0, 1e4))
    assert plain.coef_[0, 900:].any()
    assert_allclose(shifted.standardized_coef_, plain.standardized_coef_, atol=1e-3)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("standardize", [True, False])
def test_repeated_entries_are_summed_but_not_in_place(kind, standardize):
    X = kind(([1.0, 2, 4, 5], [1, 1, 0, 1], [0, 3, 4]), shape=(2, 2))
    model = Model(l1_ratio=0, standardize=standardize).fit(X, [0, 1])
    assert_array_equal(X.data, [1, 2, 4, 5])
    assert_allclose(model.standardized_coef_ / model.coef_, [X.toarray().std(axis=0)])
