import numpy as np
import pytest
import scipy.sparse as sp
from logistic_reference import STORAGES, make_data
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.logistic._inputs import columns


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("slab_entries", [32, 1 << 16])
def test_means_and_deviations(monkeypatch, storage, dtype, slab_entries):
    monkeypatch.setattr(columns, "_SLAB_ENTRIES", slab_entries)
    X, _ = make_data(50, 9, density=0.5)
    weights = np.append(0, np.linspace(0.1, 2, 49))
    X[:, 0] += 1e6
    X[:, 1], X[1:, 2], X[:, 3] = 0.1, 0.7, 0  # The second is constant only where there is weight.
    X = X.astype(dtype)
    means, deviations = columns.means_and_deviations(STORAGES[storage](X), weights)
    expected = np.average(X.astype(float), axis=0, weights=weights)
    assert_allclose(means, expected, rtol=1e-12)
    variances = np.average((X - expected) ** 2, axis=0, weights=weights)
    assert_allclose(deviations, np.sqrt(variances), rtol=1e-12, atol=1e-15)
    assert_array_equal(np.flatnonzero(deviations == 0), [1, 2, 3])


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
def test_repeated_entries_are_summed_but_not_in_place(kind):
    X = kind(([1.0, 2, 4, 5], [1, 1, 0, 1], [0, 3, 4]), shape=(2, 2))
    deviations = columns.means_and_deviations(X, np.ones(2))[1]
    assert_array_equal(X.data, [1, 2, 4, 5])
    assert_allclose(deviations, X.toarray().std(axis=0))
