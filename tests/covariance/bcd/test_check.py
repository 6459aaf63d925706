"""The bound on which block descent stops, against the true error and dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from covariance_parts import component_of
from covariance_reference import (
    ACCELERATIONS,
    assert_optimal,
    make_data,
    make_groups,
    objective,
    subgradient,
)

from sklearn_mlsparse import MultilevelGraphicalLasso as Model
from sklearn_mlsparse.covariance._bcd import check, policy
from sklearn_mlsparse.covariance._bcd.blocks import Block
from sklearn_mlsparse.covariance._bcd.relaxation import BlockDescent
from sklearn_mlsparse.covariance._linalg.precision import Precision
from sklearn_mlsparse.covariance._problem.options import Options

CASES = {"local": (make_data(150, 140), 0.4), "one factor": (make_groups([140], 60)[0], 0.55)}
each_case = pytest.mark.parametrize("case", CASES)


def tight(X, alpha, **params):
    return Model(alpha, solver="dense", tol=1e-10, max_iter=1000, **params).fit(X)


@each_case
@pytest.mark.parametrize("accuracy", [1e-3, 1e-9])
@pytest.mark.parametrize("shift", [0, 0.002])
def test_a_check_allows_for_the_error_of_its_solves(case, accuracy, shift, monkeypatch):
    X, alpha = CASES[case]
    component, S, penalty = component_of(X, alpha)
    scales = np.sqrt(X.var(axis=0) + alpha)
    best = tight(X, alpha, penalize_diagonal=True).precision_ * np.outer(scales, scales)
    A = best + shift * np.eye(140)
    component = replace(component, start=Precision.from_sparse(A))
    blocks = [Block(start, start + 35) for start in range(0, 140, 35)]
    descent = BlockDescent(component, blocks, policy.Policy(component, Options()))
    computed, inverse_columns = np.zeros((140, 140)), check.inverse_columns

    def recorded(iterate, block, *others):
        columns = inverse_columns(iterate, block, *others)
        computed[columns.rows, block.start : block.stop] = columns.W[:, : block.size]
        return columns

    monkeypatch.setattr(check, "inverse_columns", recorded)
    measured = descent.measure(accuracy)
    assert descent.iterate.is_global or case == "local"

    W, root = np.linalg.inv(A), np.linalg.cholesky(A)
    error = root.T @ (computed - W) @ root
    assert np.linalg.norm(error) <= measured.solve_errors[0] < 1000 * accuracy
    assert np.linalg.norm(error, 2) <= measured.solve_errors[1]

    G = np.where(
        A == 0, np.sign(S - W) * subgradient(S - W, A, penalty), S - W + penalty * np.sign(A)
    )
    eigenvalues = np.linalg.eigvalsh(root.T @ G @ root)
    gap = np.sum(eigenvalues - np.log1p(eigenvalues))
    true_error = (S * (A - best)).sum() - np.linalg.slogdet(A)[1] + np.linalg.slogdet(best)[1]
    assert true_error - 1e-12 <= gap <= measured.check.error_bound < np.inf
    if shift and accuracy < 1e-6:
        assert measured.check.error_bound < 1.2 * gap
        scale = np.outer(component.deviations, component.deviations)
        expected = np.abs(G / scale).sum() / np.abs(A * scale).sum()
        assert measured.check.optimality == pytest.approx(expected, rel=1e-4)


@each_case
@pytest.mark.parametrize("acceleration", ACCELERATIONS)
def test_a_fit_ends_within_its_bound(case, acceleration):
    X, alpha = CASES[case]
    model = Model(alpha, solver="bcd", acceleration=acceleration, block_size=40, tol=1e-2).fit(X)
    assert_optimal(model, X)
    error = objective(model, X) - objective(tight(X, alpha), X)
    assert 1e-8 < error <= model.error_bound_ <= 0.1 * model.tol * X.shape[1]


def test_solves_that_spoil_the_bound_are_tightened(monkeypatch):
    X, alpha = CASES["one factor"]
    accuracies, measure = [], BlockDescent.measure

    def recorded(descent, accuracy):
        accuracies.append(accuracy)
        return measure(descent, accuracy)

    monkeypatch.setattr(policy.Policy, "check_accuracy", lambda *_: 0.02)
    monkeypatch.setattr(BlockDescent, "measure", recorded)
    model = Model(alpha, solver="bcd", block_size=40, tol=0.1).fit(X)
    assert accuracies[0] == 0.02 and accuracies[-1] < 0.01
    assert model.error_bound_ <= 0.1 * model.tol * X.shape[1]


def test_an_ill_conditioned_fit_has_a_true_bound():
    X = np.vstack([make_data(30, 8), np.full(8, 100.0)])
    X /= X.std(axis=0)
    model = Model(0.01, solver="bcd", block_size=4, tol=1e-2).fit(X)
    assert 0 < objective(model, X) - objective(tight(X, 0.01), X) <= model.error_bound_
