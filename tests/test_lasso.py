"""The shared inner solvers, against NumPy."""

import numpy as np
import pytest
from covariance_reference import correlation, make_data, slow_lasso, subgradient
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse._lasso.gram import gram_lasso
from sklearn_mlsparse.covariance._dual.extrapolation import shortest_combination


@pytest.mark.parametrize("size", [1, 8, 37])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("bounded", [False, True])
def test_gram_lasso(size, warm, bounded):
    rng = np.random.default_rng(0)
    gram, target = correlation(make_data(200, size)), rng.normal(1, 1, size)
    penalty, start = rng.choice([0.7, 0.2, 0], size), warm * rng.standard_normal(size)
    bounds = (rng.choice([-0.3, 0], size), rng.choice([0.5, np.inf], size)) if bounded else ()
    start = np.clip(start, *bounds) if bounded else start
    found, gain = gram_lasso(gram, target - gram @ start, penalty, start, 1e-13, *bounds)
    expected = slow_lasso(gram, target, penalty, *bounds)
    assert expected.any()
    assert_allclose(found, expected, atol=1e-9)
    assert_array_equal(found == 0, expected == 0)
    before, after = (b @ gram @ b / 2 - target @ b + penalty @ abs(b) for b in (start, found))
    assert gain == pytest.approx(before - after)


def test_gram_lasso_on_a_matrix_where_coordinate_descent_crawls():
    rng = np.random.default_rng(0)
    gram = correlation(make_data(10, 60)) + 1e-7 * np.eye(60)
    target, penalty = gram @ rng.standard_normal(60), np.full(60, 1e-3)
    found = gram_lasso(gram, target, penalty, np.zeros(60), 1e-12)[0]
    assert 5 < np.count_nonzero(found) < 30
    assert subgradient(gram @ found - target, found, penalty).max() < 1e-11


def test_gram_lasso_reports_an_indefinite_matrix():
    gram = np.array([[1, 1.1], [1.1, 1]])
    assert gram_lasso(gram, np.array([1.0, -1]), np.zeros(2), np.zeros(2), 1e-9) is None


def test_the_shortest_combination_of_steps_removes_the_slow_modes():
    rates, iterates = np.repeat([0.9, 0.6, -0.5], 4), [np.zeros(12)]
    for _ in range(4):
        iterates.append(rates * iterates[-1] + 1)
    weights, length = shortest_combination(np.diff(iterates, axis=0))
    assert_allclose(weights @ iterates[1:], 1 / (1 - rates), rtol=1e-4)
    assert length < 1e-3
    assert_array_equal(shortest_combination(np.array([[1.0, 2], [0, 0]]))[0], [0, 1])
