"""The optimality measure and the error bound, against their definitions."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_reference import make_precision
from numpy.testing import assert_allclose

from sklearn_mlsparse.covariance._linalg.optimality import measure, subgradient
from sklearn_mlsparse.covariance._linalg.precision import Precision


def perturbation(size, scale):
    upper = sp.random(size, size, 3 / size, random_state=1).toarray() - np.eye(size) / 2
    return scale * (upper + upper.T)


def measured(A, G, noise=0.0, n_threads=1):
    deviations = np.linspace(0.5, 1, len(A))
    return measure(Precision.from_sparse(A), Precision.from_sparse(G), deviations, noise, n_threads)


def test_the_subgradient_keeps_its_sign():
    gradient, values = np.array([0.5, -3, 0.5, 0.5, 9]), np.array([0.0, 0, 2, -2, 0])
    penalties = np.array([1, 1, 1, 1, np.inf])
    assert_allclose(subgradient(gradient, values, penalties), [0, -2, 1.5, -0.5, 0])


@pytest.mark.parametrize(("size", "scale"), [(5, 1e-5), (5, 0.03), (150, 1e-3), (600, 0.025)])
def test_the_bound_is_just_above_the_duality_gap(size, scale):
    A, G = make_precision(size, 4), perturbation(size, scale)
    optimality, bound = measured(A, G)
    units = np.outer(*[np.linspace(0.5, 1, size)] * 2)
    assert optimality == pytest.approx(np.abs(G / units).sum() / np.abs(A * units).sum())
    root = np.linalg.cholesky(A)
    eigenvalues = np.linalg.eigvalsh(root.T @ G @ root)
    gap = (eigenvalues - np.log1p(eigenvalues)).sum()
    assert gap <= bound < 2 * gap
    assert size < 600 or eigenvalues @ eigenvalues > 1  # This needs the induced norm.
    assert measured(A, G, n_threads=3) == (optimality, bound)
    assert measured(A, G, noise=scale / 100)[1] > bound


@pytest.mark.parametrize("size", [40, 300, 1100])
@pytest.mark.parametrize("scale", [0.01, 0.5])
def test_the_bound_of_dense_matrices_is_its_formula(size, scale):
    rng = np.random.default_rng(0)
    A, G = (M + M.T for M in rng.uniform(-1, 1, (2, size, size)) / (20 * size))
    A, G = A + np.diag(rng.uniform(0.5, 1, size)), scale * (G + np.eye(size))
    product, roots = A @ G, np.sqrt(np.diag(A))
    trace = np.trace(product @ product)
    r = min(np.sqrt(trace), (np.abs(product) @ roots / roots).max())
    assert measured(A, G)[1] == pytest.approx(trace * (-r - np.log1p(-r)) / r**2, rel=1e-10)
    assert measured(A, G, n_threads=3) == measured(A, G)


def test_there_is_no_bound_where_the_dual_point_may_be_indefinite():
    A = make_precision(20, 4)
    assert measured(A, -np.linalg.inv(A))[1] == np.inf


def test_a_known_error_in_the_subgradient_widens_the_bound():
    A, G = (Precision.from_sparse(M) for M in (np.eye(4), 0.1 * np.eye(4)))
    assert measure(A, G, np.ones(4), 0, 1, (0.2, 0.1))[1] == pytest.approx(4 * (-0.2 - np.log(0.8)))


def test_a_huge_hub_gets_a_bound_from_norms():
    size, strength, slope = 50_000, 0.004, 1e-5
    star = np.zeros(size - 1, np.int32), np.arange(1, size, dtype=np.int32)
    A = Precision(*star, np.full(size - 1, strength), np.ones(size))
    G = Precision(*star, np.full(size - 1, slope), np.zeros(size))
    optimality, bound = measure(A, G, np.ones(size), 0, 1)
    assert optimality == pytest.approx(2 * slope / (size / (size - 1) + 2 * strength))
    signs = np.array([1, -1]) * np.sqrt(size - 1)  # The eigenvalues of the star's pattern.
    eigenvalues = (1 + strength * signs) * slope * signs
    gap = (eigenvalues - np.log1p(eigenvalues)).sum()
    assert gap <= bound < 2.5 * gap
