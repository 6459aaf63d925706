"""Products with the Hessian, against the matrix written out in NumPy."""

import numpy as np
import pytest
from logistic_reference import STORAGES, make_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from sklearn_mlsparse.logistic._design.matrix import Design
from sklearn_mlsparse.logistic._design.variable_set import VariableSet
from sklearn_mlsparse.logistic._pcd import hessian as hessian_module
from sklearn_mlsparse.logistic._pcd import tiles
from sklearn_mlsparse.logistic._pcd.hessian import ImplicitHessian
from sklearn_mlsparse.logistic._problem.loss import log_loss


def setting(X, storage, n_classes, n_threads=1):
    """Half of the variables with every intercept, a loss, and a point."""
    rng, n_outputs = np.random.default_rng(0), 1 if n_classes == 2 else n_classes
    chosen = rng.random((n_outputs, X.shape[1] + 1)) < 0.5
    chosen[:, -1] = True
    design = Design(STORAGES[storage](X), n_threads)
    weights = rng.choice([0, 0.3, 1], len(X))
    loss = log_loss(rng.integers(n_classes, size=len(X)), weights, n_classes)
    point = loss.at(2 * rng.normal(size=(n_outputs, len(X))))
    return VariableSet(design, n_outputs, np.flatnonzero(chosen)), loss, point


def assert_true_hessian(X, variables, loss, point, centred, float64=False):
    columns = np.column_stack([X, np.ones(len(X))])[:, variables.features].T
    curvature, stored = point.curvature[variables.outputs], variables.features < X.shape[1]
    means = (columns * curvature).sum(axis=1) / curvature.sum(axis=1) * stored * centred
    shifted = columns - means[:, None]
    if point.probability is None:
        matrix = shifted * curvature @ shifted.T
    else:
        weighted = shifted * point.probability[variables.outputs]
        within = [weighted[s] * loss.sample_weight @ shifted[s].T for s in variables.spans()]
        matrix = block_diag(*within) - weighted * loss.sample_weight @ weighted.T

    hessian = ImplicitHessian(variables, loss, point, centred, float64)
    scale, accuracy = np.sqrt(matrix.diagonal()), 1e-11 if float64 else 2e-5
    direction = np.random.default_rng(1).normal(size=len(scale)) / scale
    assert_allclose(hessian.diagonal, scale**2, rtol=accuracy)
    assert_allclose(hessian.multiply(direction) / scale, matrix @ direction / scale, atol=accuracy)
    return hessian


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("storage", STORAGES)
def test_products_match_the_matrix(storage, n_classes, centred):
    X, _ = make_data(1003, 12, density=0.4)
    arguments = setting(X, storage, n_classes)
    assert assert_true_hessian(X, *arguments, centred).dtype is np.float32
    assert assert_true_hessian(X, *arguments, centred, float64=True).dtype is np.float64


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(("storage", "ones"), [("C", False), ("csr", False), ("csr", True)])
def test_busy_cores_change_no_bit_of_a_threaded_product(storage, ones, n_classes, monkeypatch):
    X, _ = make_data(70_001, 20, density=0.7)
    X[:, ::3] *= np.random.default_rng(0).random((len(X), 7)) < 0.001
    X = (X != 0).astype(float) if ones else X
    arguments, products = setting(X, storage, n_classes, n_threads=3), []
    for n_threads in 3, 1:
        monkeypatch.setattr(tiles, "team_for", lambda *_, count=n_threads: count)
        hessian = assert_true_hessian(X, *arguments, centred=True)
        products.append(hessian.multiply(np.arange(len(hessian.diagonal), dtype=float)))
    assert_array_equal(*products)


def test_tiles_that_memory_has_no_room_for_are_made_again(monkeypatch):
    monkeypatch.setattr(hessian_module, "LARGEST_ARRAY", 0)
    X = make_data(1003, 12)[0].astype(np.float32)  # Its copy would be as large as it is.
    assert_true_hessian(X, *setting(X, "C", 4), centred=True)


def test_a_large_mean_costs_no_digits():
    X = make_data(500, 6)[0] + 1e5
    assert assert_true_hessian(X, *setting(X, "C", 3), centred=True).dtype is np.float32


@pytest.mark.parametrize("unit", [1e-60, 1e-15, 1e25])
@pytest.mark.parametrize("storage", ["C", "csc"])
def test_columns_beyond_the_range_of_float32(storage, unit):
    X = make_data(300, 6)[0] * np.array([1, unit] * 3)
    assert assert_true_hessian(X, *setting(X, storage, 3), centred=True).dtype is np.float64


def test_thinning_keeps_the_products_and_each_variables_curvature():
    X, _ = make_data(3000, 12, density=0.4)
    X[:20, 0], X[20:, 0] = 1, 0
    variables, loss, point = setting(X, "csr", 8)
    scores = 4 * point.scores
    scores[0, :20] += 50  # The first column is non-zero only in rows that are certain.
    point = loss.at(scores)
    exact = assert_true_hessian(X, variables, loss, point, centred=False, float64=True)
    with np.errstate(divide="ignore"):
        thinned = ImplicitHessian(variables, loss, point, False, False, thinning=0.01)
    assert (thinned.point.curvature == 0).mean() > 0.5
    assert (thinned.diagonal == 0).any()
    assert_allclose(thinned.diagonal + thinned.damping, exact.diagonal, rtol=0.1)
    direction = np.random.default_rng(1).normal(size=len(variables))
    product = exact.multiply(direction)
    assert np.linalg.norm(thinned.multiply(direction) - product) < 0.01 * np.linalg.norm(product)
