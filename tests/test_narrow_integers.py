"""One fit of each kind with 32-bit default integers. `make test-lowest` runs all tests so."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_reference import make_data
from narrow_integers import narrow_integers
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_mlsparse as ml
from sklearn_mlsparse import multilevel

pytestmark = pytest.mark.filterwarnings("ignore:The best .* of the grid")
STORAGE = [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array]


def test_the_imitation_reaches_the_package():
    with narrow_integers():
        assert multilevel.np.arange(3).dtype == multilevel.np.cumsum([True]).dtype == np.int32
        assert multilevel.np.arange(3, dtype=np.int64).dtype == np.int64


@pytest.mark.parametrize("storage", STORAGE[::2])
@pytest.mark.parametrize(
    "model",
    [
        ml.MultilevelGraphicalLasso(0.6),
        ml.MultilevelGraphicalLasso(0.6, solver="bcd", block_size=64),
        ml.MultilevelGraphicalLassoIC(alphas=[0.9, 0.7], refit=True),
        ml.MultilevelGraphicalLassoCV(alphas=[0.9, 0.7], cv=2),
    ],
    ids=repr,
)
def test_graphical_lasso(model, storage):
    X = storage(make_data(60, 200))
    expected = clone(model).fit(X).precision_
    with narrow_integers():
        assert_allclose(clone(model).fit(X).precision_, expected, atol=1e-9)
    assert np.count_nonzero(expected) > 200


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    "model",
    [
        ml.MultilevelL1LogisticRegression(),
        ml.MultilevelL1LogisticRegression(solver="cdn"),
        ml.MultilevelL1LogisticRegressionCV(Cs=[0.1, 1], cv=2),
    ],
    ids=repr,
)
def test_logistic_regression(model, n_classes, storage):
    X = make_data(80, 30)
    X, y = storage(X), X[:, :n_classes].argmax(axis=1)
    expected = clone(model).fit(X, y).coef_
    with narrow_integers():
        assert_allclose(clone(model).fit(X, y).coef_, expected, atol=1e-9)
    assert expected.any()
