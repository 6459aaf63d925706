"""The parts of the column relaxation, each against a slow and obvious version."""

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_parts import component_of
from covariance_reference import (
    correlation,
    each_dtype,
    make_data,
    make_precision,
    rounding,
    subgradient,
)
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._dual.iterate import DualIterate
from sklearn_mlsparse.covariance._linalg.elimination import invert_corner
from sklearn_mlsparse.covariance._linalg.inverse import invert
from sklearn_mlsparse.covariance._linalg.lasso import gram_lasso
from sklearn_mlsparse.covariance._linalg.precision import Precision
from sklearn_mlsparse.covariance._problem.options import Options
from sklearn_mlsparse.covariance._solve.small import solve_small


def slow_lasso(gram, target, penalty):
    """Iterated shrinkage, for a well-conditioned matrix."""
    step, coef = 1 / np.linalg.norm(gram, 2), np.zeros(len(gram))
    while True:
        moved = coef + step * (target - gram @ coef)
        last, coef = coef, moved - np.clip(moved, -step * penalty, step * penalty)
        if np.abs(coef - last).max() < 1e-13:
            return coef


def slow_sweep(S, penalty, W):
    """Relax each column of ``W`` in turn. Returns the precision that the regressions imply."""
    A = np.eye(len(S))
    for j in range(len(S)):
        others = np.arange(len(S)) != j
        gram = W[np.ix_(others, others)]
        A[j, others] = -slow_lasso(gram, S[j, others], penalty[j, others])
        W[j, others] = W[others, j] = -gram @ A[j, others]
        A[j] /= W[j] @ A[j]
    return (A + A.T) / 2


def slow_check(S, penalty, A, deviations):
    G = subgradient(S - np.linalg.inv(A), A, penalty)
    scale = np.outer(deviations, deviations)
    return (
        (G / scale).sum() / (np.abs(A) * scale).sum(),
        A.diagonal() @ G**2 @ A.diagonal(),
        (S * A).sum() + penalty[A != 0] @ np.abs(A[A != 0]),
        np.linalg.slogdet(A)[1],
    )


@pytest.mark.parametrize("size", [1, 8, 37])
@pytest.mark.parametrize("warm", [False, True])
def test_gram_lasso(size, warm):
    rng = np.random.default_rng(0)
    gram, target = correlation(make_data(200, size)), rng.normal(1, 1, size)
    penalty, start = rng.choice([0.7, 0.2, 0], size), warm * rng.standard_normal(size)
    found = gram_lasso(gram, target - gram @ start, penalty, start, 1e-13)
    expected = slow_lasso(gram, target, penalty)
    assert expected.any()
    assert_allclose(found, expected, atol=1e-9)
    assert_array_equal(found == 0, expected == 0)


def test_gram_lasso_on_a_matrix_where_coordinate_descent_crawls():
    rng = np.random.default_rng(0)
    gram = correlation(make_data(10, 60)) + 1e-7 * np.eye(60)
    target, penalty = gram @ rng.standard_normal(60), np.full(60, 1e-3)
    found = gram_lasso(gram, target, penalty, np.zeros(60), 1e-12)
    assert 5 < np.count_nonzero(found) < 30
    assert subgradient(gram @ found - target, found, penalty).max() < 1e-11


def test_gram_lasso_reports_an_indefinite_matrix():
    gram = np.array([[1, 1.1], [1.1, 1]])
    assert gram_lasso(gram, np.array([1.0, -1]), np.zeros(2), np.zeros(2), 1e-9) is None


@each_dtype
@pytest.mark.parametrize("weighted", [False, True])
def test_a_sweep_relaxes_each_column_in_turn(dtype, weighted):
    component, S, penalty = component_of(make_data(150, 37), 0.2, weighted=weighted)
    dual = DualIterate(component, dtype)
    dual.start_cold()
    dual.accuracy = 1e-12
    W = dual.W[:, :37].astype(np.float64)
    assert (np.abs(W - S) <= penalty + rounding(dtype)).all() and np.linalg.eigvalsh(W)[0] > 0
    for _ in range(2):
        dual.sweep(1.0, 1)
        A = slow_sweep(S, penalty, W)
        assert_allclose(dual.W[:, :37], W, atol=max(rounding(dtype), 1e-9))
        assert_allclose(dual.precision().to_csr().toarray(), A, atol=max(rounding(dtype), 1e-9))
    assert dual.lower_bound() == pytest.approx(np.linalg.slogdet(W)[1] + 37, abs=1e-4)


@pytest.mark.parametrize(("omega", "width"), [(1.3, 1), (1, 2), (1.3, 3)])
def test_shortcuts_keep_the_dual_feasible_and_reach_its_optimum(omega, width):
    component, S, penalty = component_of(make_data(100, 149), 0.2)
    dual = DualIterate(component, np.float64)
    dual.start_cold()
    for _ in range(80):
        dual.sweep(omega, width)
        assert_array_equal(dual.W[:, :149], dual.W[:, :149].T)
        assert (np.abs(dual.W[:, :149] - S) <= penalty + 1e-14).all()
    A = dual.precision().to_csr().toarray()
    assert subgradient(S - np.linalg.inv(A), A, penalty).max() < 1e-8


@each_dtype
@pytest.mark.parametrize(("size", "degree"), [(1, 0), (40, 0), (70, 70), (301, 2), (450, 6)])
def test_the_inverse(dtype, size, degree):
    A = make_precision(size, degree)
    inverse, found = invert(Precision.from_sparse(A), dtype), np.empty((size, size), dtype)
    inverse.write(found)
    assert_allclose(found, np.linalg.inv(A), atol=rounding(dtype))
    assert inverse.logdet == pytest.approx(np.linalg.slogdet(A)[1], abs=10 * rounding(dtype))
    A -= 1.01 * np.linalg.eigvalsh(A)[0] * np.eye(size)
    assert invert(Precision.from_sparse(A), dtype) is None


@each_dtype
@pytest.mark.parametrize(("size", "first"), [(5, 0), (150, 0), (290, 13)])
def test_invert_corner(dtype, size, first):
    A = make_precision(size, size)
    matrix, corner = np.triu(A).astype(dtype), np.s_[first:, first:]
    logdet = invert_corner(matrix, first, 2)
    assert logdet == pytest.approx(np.linalg.slogdet(A[corner])[1], rel=rounding(dtype))
    assert_allclose(np.triu(matrix[corner] - np.linalg.inv(A[corner])), 0, atol=rounding(dtype))
    assert_array_equal(matrix[:first], np.triu(A).astype(dtype)[:first])


@each_dtype
@pytest.mark.parametrize("inverted", [np.float32, np.float64])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_residual(dtype, inverted, weighted):
    component, S, penalty = component_of(make_data(50, 230), 0.2, weighted=weighted)
    A = np.where(penalty < np.inf, make_precision(230, 4), 0)
    check, _ = DualIterate(component, dtype).check(Precision.from_sparse(A), inverted)
    expected = slow_check(S, penalty, A, component.deviations)
    assert_allclose(check, expected, rtol=max(rounding(dtype), rounding(inverted)))


def test_a_batch_solves_each_component_and_lists_those_that_it_cannot():
    sizes = np.array([64, 17, 3, 3, 5] + [4] * 40)
    parts = [correlation(make_data(40, size, seed)) for seed, size in enumerate(sizes)]
    parts[2] = np.array([[1, 0.95, -0.95], [0.95, 1, 0.95], [-0.95, 0.95, 1]])
    component, S, penalty = component_of(sp.block_diag(parts).toarray(), 0.1, precomputed=True)
    solution, failed = solve_small(component, sizes, Options(tol=1e-9))
    assert list(failed) == [2] and solution.converged
    A, solved = solution.precision.to_csr().toarray(), np.repeat(np.arange(45) != 2, sizes)
    assert not A[~solved].any()
    part = np.ix_(solved, solved)
    expected = slow_check(S[part], penalty[part], A[part], component.deviations[solved])
    assert expected[0] <= solution.checks[-1].optimality <= 1e-9
    assert_allclose(solution.checks[-1][1:], expected[1:], rtol=1e-4)
