"""The parts of the column relaxation, each against a slow and obvious version."""

import numpy as np
import pytest
from covariance_parts import component_of
from covariance_reference import (
    each_dtype,
    make_data,
    make_precision,
    rounding,
    slow_lasso,
    subgradient,
)
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._dual.checking import check, estimate
from sklearn_mlsparse.covariance._dual.extrapolation import Extrapolation
from sklearn_mlsparse.covariance._dual.iterate import DualIterate, log_determinant
from sklearn_mlsparse.covariance._dual.strips import Strips
from sklearn_mlsparse.covariance._linalg.elimination import invert_corner
from sklearn_mlsparse.covariance._linalg.inverse import invert
from sklearn_mlsparse.covariance._linalg.precision import Precision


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
        (S * A).sum() + penalty[A != 0] @ np.abs(A[A != 0]),
        np.linalg.slogdet(A)[1],
    )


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
        dual.sweep(1.0, coupling=0)
        A = slow_sweep(S, penalty, W)
        assert_allclose(dual.W[:, :37], W, atol=max(rounding(dtype), 1e-9))
        assert_allclose(dual.precision().to_csr().toarray(), A, atol=max(rounding(dtype), 1e-9))
    assert log_determinant(dual.W) == pytest.approx(np.linalg.slogdet(W)[1], abs=1e-4)


@pytest.mark.parametrize(("omega", "coupling"), [(1.3, 0), (1, 0.15), (1.3, 0.3)])
def test_shortcuts_keep_the_dual_feasible_and_reach_its_optimum(omega, coupling):
    component, S, penalty = component_of(make_data(100, 149), 0.2)
    dual = DualIterate(component, np.float64)
    dual.start_cold()
    for _ in range(80):
        dual.sweep(omega, coupling)
        assert_array_equal(dual.W[:, :149], dual.W[:, :149].T)
        assert (np.abs(dual.W[:, :149] - S) <= penalty + 1e-14).all()
    A = dual.precision().to_csr().toarray()
    assert subgradient(S - np.linalg.inv(A), A, penalty).max() < 1e-8


@each_dtype
@pytest.mark.parametrize(("size", "degree"), [(1, 0), (40, 0), (70, 70), (301, 2), (450, 6)])
def test_the_inverse(dtype, size, degree):
    A = make_precision(size, degree)
    found = np.empty((size, size + 3), dtype)
    logdet = invert(Precision.from_sparse(A), found)
    assert_allclose(found[:, :size], np.linalg.inv(A), atol=rounding(dtype))
    assert logdet == pytest.approx(np.linalg.slogdet(A)[1], abs=10 * rounding(dtype))
    A -= 1.01 * np.linalg.eigvalsh(A)[0] * np.eye(size)
    assert np.isnan(invert(Precision.from_sparse(A), found))


@each_dtype
@pytest.mark.parametrize(("size", "first"), [(5, 0), (150, 0), (290, 13)])
def test_invert_corner(dtype, size, first):
    A = make_precision(size, size)
    matrix, corner = np.triu(A).astype(dtype), np.s_[first:, first:]
    alone = invert_corner(matrix.copy(), first, 2, invert=False)
    logdet = invert_corner(matrix, first, 2)
    assert alone == pytest.approx(logdet)
    assert logdet == pytest.approx(np.linalg.slogdet(A[corner])[1], rel=rounding(dtype))
    assert_allclose(np.triu(matrix[corner] - np.linalg.inv(A[corner])), 0, atol=rounding(dtype))
    assert_array_equal(matrix[:first], np.triu(A).astype(dtype)[:first])


@each_dtype
@pytest.mark.parametrize("inverted", [np.float32, np.float64])
@pytest.mark.parametrize(("weighted", "stored"), [(False, True), (True, True), (True, False)])
def test_the_residual(dtype, inverted, weighted, stored):
    component, S, penalty = component_of(make_data(50, 290), 0.2, weighted=weighted)
    A = np.where(penalty < np.inf, make_precision(290, 4), 0)
    inverse = np.empty((290, 290), inverted)
    found = check(Strips(component, dtype, stored), Precision.from_sparse(A), inverse)
    expected = slow_check(S, penalty, A, component.deviations)
    rtol = max(rounding(dtype), rounding(inverted))
    assert_allclose((found.optimality, found.linear, found.logdet), expected, rtol=rtol)


@each_dtype
@pytest.mark.parametrize(("weighted", "stored"), [(False, True), (True, False)])
def test_over_relaxed_sweeps_reach_the_optimum(dtype, weighted, stored):
    component, S, penalty = component_of(make_data(400, 301), 0.2, weighted=weighted)
    dual = DualIterate(component, dtype, Strips(component, dtype, stored))
    dual.start_cold()
    dual.sweep(1.3)
    for _ in range(90):
        dual.sweep(1.3)
        assert_array_equal(dual.W[:, :301], dual.W[:, :301].T)
    A = dual.precision().to_csr().toarray()
    assert np.count_nonzero(A) > 3 * 301
    assert subgradient(S - np.linalg.inv(A), A, penalty).max() < max(rounding(dtype), 1e-9)
    assert_allclose(dual.W[:, :301] @ A, np.eye(301), atol=max(rounding(dtype), 1e-9))


def test_the_estimate_of_the_residual_is_near_the_exact_one():
    X = make_data(60, 200) + 2 * np.random.default_rng(0).standard_normal((60, 1))
    component, S, penalty = component_of(X, 0.5)
    dual = DualIterate(component, np.float64)
    dual.start_cold()
    ratios = []
    for _ in range(9):
        dual.sweep(1.3)
        A = dual.precision().to_csr().toarray()
        optimality, linear, logdet = slow_check(S, penalty, A, component.deviations)
        gap = linear - logdet - np.linalg.slogdet(dual.W[:, :200])[1] - 200
        ratios.append(np.divide(estimate(dual, dual.precision())[:2], (optimality, gap)))
    assert optimality > 1e-6 and gap > 1e-11
    # Each is from a sample, and holds only near the optimum.
    assert_allclose(np.mean(ratios[4:], axis=0), 1, atol=0.15)


def test_extrapolation_removes_slow_modes_while_an_edge_comes_and_goes():
    A, rng = make_precision(30, 6), np.random.default_rng(0)
    modes = [1e-3 * (M + M.T) * (A != 0) for M in rng.standard_normal((3, 30, 30))]
    extrapolation, absent = Extrapolation(), tuple(np.argwhere(np.triu(A == 0))[0])
    for sweep in range(7):
        iterate = A + sum(
            rate**sweep * mode for rate, mode in zip((0.9, 0.7, -0.5), modes, strict=True)
        )
        iterate[absent] = 1e-9 * (sweep % 2)
        step = extrapolation.add(Precision.summed(*Precision.from_sparse(iterate)))
    error = np.abs(extrapolation.limit().to_csr().toarray() - A).max()
    assert step < 1e-6 and error < 0.01 * np.abs(iterate - A).max()
