"""The screen keeps every pair above its threshold, and none that is clearly below."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from covariance_parts import problem_of
from covariance_reference import correlation, each_dtype, make_data
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_mlsparse.covariance._problem.options import Options
from sklearn_mlsparse.covariance._problem.penalty_weights import check_weights
from sklearn_mlsparse.covariance._screening import panels as _panels
from sklearn_mlsparse.covariance._screening.screen import screen
from sklearn_mlsparse.covariance._screening.tiles import FAST_BYTES, exceeding


def assert_screened(found, correlations, thresholds, margin):
    rows, columns, values = found[:3]
    kept = np.zeros(correlations.shape, dtype=bool)
    kept[rows, columns] = True
    assert kept.sum() == len(rows) > 100
    assert kept[np.abs(correlations) > thresholds].all()
    assert not kept[np.abs(correlations) < thresholds - 3 * margin].any()
    assert_allclose(values, correlations[rows, columns], atol=margin, rtol=0)


def above_diagonal(thresholds):
    return np.where(np.tri(len(thresholds), dtype=bool), np.inf, thresholds)


@each_dtype
@pytest.mark.parametrize("width", [1, 7, 64, 131])
def test_exceeding(dtype, width):
    rng = np.random.default_rng(0)
    matrix, rows, columns = (rng.random(shape, dtype) for shape in ((40, width), 40, width))
    matrix -= 0.5
    expected = np.nonzero(np.abs(matrix) + 0.1 > np.outer(rows, columns))
    assert_array_equal(exceeding(matrix, rows, columns, 0.1), expected)


@pytest.mark.parametrize("kind", ["dense", "float32", "sparse", "matrix"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("budget", [1.2e6, 1e9])
def test_screen(kind, weighted, budget):
    X, weights = make_data(120, 410), np.ones((410, 410))
    if weighted:
        choices = np.random.default_rng(0).choice(
            5, weights.shape, p=[0.002, 0.01, 0.4, 0.4, 0.188]
        )
        weights = np.triu(np.array([0, 0.2, 1, 2, np.inf])[choices], 1)
        weights += weights.T
    convert = {"sparse": sp.csr_array, "float32": np.float32}.get(kind, np.array)
    problem = problem_of(convert(X), keep=kind == "matrix")
    problem = replace(problem, penalty_weights=check_weights(weights, 410) if weighted else None)
    edges = screen(problem, 0.6, Options(budget=budget))
    thresholds = 0.6 * weights / np.outer(X.std(axis=0), X.std(axis=0))
    assert edges.margin < 1e-4
    assert_screened(edges, correlation(X), above_diagonal(thresholds), edges.margin)


def test_pairs_within_float32_rounding_of_the_threshold_are_kept():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(np.column_stack([np.ones(400), rng.standard_normal((400, 301))]))[0]
    X = 20 * (0.6 * axes[:, 1:2] + 0.8 * axes[:, 2:])  # Every covariance is 0.36.
    assert len(screen(problem_of(X), 0.36 - 1e-11, Options()).rows) == 300 * 299 // 2


@pytest.mark.parametrize(
    ("n_samples", "n_axes"), [(12, 2), (12, 12), (70, 17), (70, 18), (300, 290)]
)
@pytest.mark.parametrize("principal", [False, True])
def test_the_bound_rules_out_no_pair_whatever_the_axes(monkeypatch, n_samples, n_axes, principal):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_samples, 3)) @ rng.standard_normal((3, 701))
    X += rng.standard_normal(X.shape) * rng.choice([0, 0.3, 2], 701)
    basis = np.linalg.svd(X - X.mean(axis=0) if principal else rng.random((n_samples, 400)))[0]
    axes = basis.T[:n_axes].astype(np.float32, order="C")
    monkeypatch.setattr(_panels, "FAST_BYTES", True)
    monkeypatch.setattr(_panels.PanelScreen, "_choose_axes", lambda self: axes)
    roots = rng.uniform(0.7, 1.05, 701)
    panels = _panels.PanelScreen(problem_of(X).source, roots)
    left, right = panels.panel(np.arange(450)), panels.panel(np.arange(450, 701))
    S, thresholds = correlation(X), above_diagonal(np.outer(roots, roots))
    for other, part in ((left, np.s_[:450, :450]), (right, np.s_[:450, 450:])):
        assert_screened(panels.pairs(left, other, 10**9), S[part], thresholds[part], panels.margin)


def test_the_screen_of_many_variables_uses_its_bound():
    X = make_data(40, 4100)
    X /= X.std(axis=0)
    problem = problem_of(X)
    chosen = _panels.PanelScreen(problem.source, np.full(4100, 0.65**0.5)).axes
    assert chosen is not None or not FAST_BYTES
    edges = screen(problem, 0.65, Options())
    expected = np.nonzero(np.triu(np.abs(correlation(X)) > 0.65, 1))
    assert set(zip(*expected, strict=True)) <= set(zip(edges.rows, edges.columns, strict=True))
    assert 1000 < len(edges.rows) < 1.01 * len(expected[0])
