"""The penalty's operations, against a search over a fine grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_mlsparse.logistic._problem.loss import log_loss
from sklearn_mlsparse.logistic._problem.null_model import best_intercepts
from sklearn_mlsparse.logistic._problem.optimality import scan
from sklearn_mlsparse.logistic._problem.penalty import Penalty

GRID = np.linspace(-10, 10, 20001)[:, None]
each_kind = pytest.mark.parametrize("bounded", [False, True])


def random_penalty(bounded, size=60):
    rng = np.random.default_rng(0)
    l1, l2 = rng.choice([0.5, 1], size), rng.choice([0, 0.7], size)
    lower, upper = rng.choice([0, 0.5, np.inf], (2, size)) * [[-1], [1]]
    penalty = Penalty(l1, l2, lower, upper) if bounded else Penalty(l1, l2)
    coef = penalty.clip(rng.normal(size=size) * (rng.random(size) < 0.6))
    return penalty, coef, rng.normal(size=size)


def paid(penalty, w):
    value = penalty.l1 * np.abs(w) + penalty.l2 * w**2 / 2
    return np.where(penalty.clip(w) == w, value, np.inf)


@each_kind
def test_shrinking_minimises_the_one_variable_model(bounded):
    penalty, coef, gradient = random_penalty(bounded)
    model = gradient * (GRID - coef) + (GRID - coef) ** 2 + paid(penalty, GRID)
    best = penalty.shrink(coef, gradient, np.full(len(coef), 2.0))
    assert_allclose(best, GRID[model.argmin(axis=0), 0], atol=1e-3)
    assert 0 < np.count_nonzero(best) < len(best)


@each_kind
def test_a_violation_is_the_steepest_descent_that_is_allowed(bounded):
    penalty, coef, gradient = random_penalty(bounded)
    steps = np.array([[1e-7], [-1e-7]])
    rises = gradient * steps + paid(penalty, coef + steps) - paid(penalty, coef)
    expected = np.maximum(-rises.min(axis=0) / 1e-7, 0)
    assert_allclose(penalty.violations(coef, gradient), expected, atol=1e-6)
    *_, total = scan(gradient=gradient[None], coef=coef[None], penalty=penalty, strength=1, near=1)
    assert total == pytest.approx(expected.sum(), rel=1e-5)


@each_kind
@pytest.mark.parametrize("strengths", [[0.7], [0, 0.1, 0.5, 0.5, 1, 2, 3, 1e300]])
def test_one_pass_gives_the_empty_models_violation_at_each_strength(bounded, strengths):
    penalty, _, gradient = random_penalty(bounded)
    gradient, zeros = np.array([gradient, -gradient[::-1]]), np.zeros(len(gradient))
    expected = [penalty.select(slice(None), s).violations(zeros, gradient).sum() for s in strengths]
    found = penalty.violations_at_zero(gradient, np.array(strengths))
    assert expected[0] > 1
    assert_allclose(found, expected, rtol=1e-9)


@each_kind
def test_the_gap_is_that_of_the_convex_conjugate(bounded):
    penalty, coef, gradient = random_penalty(bounded)
    scale, gap = penalty.dual_scale(coef, gradient, loss=1.0)
    slope = -scale * gradient
    conjugate = (slope * GRID - paid(penalty, GRID)).max(axis=0)
    assert 0 < scale < 1
    assert gap == pytest.approx((paid(penalty, coef) + conjugate - slope * coef).sum(), rel=1e-5)


@each_kind
def test_the_best_shift_of_the_classes(bounded):
    penalty, _, _ = random_penalty(bounded)
    coef = penalty.clip(np.random.default_rng(1).normal(0.3, 0.3, (4, 60)))
    least = paid(penalty, coef - GRID[::10, None]).sum(axis=1).min(axis=0)
    with np.errstate(all="ignore"):  # As in a fit.
        shifted = coef - penalty.best_shift(coef)
    assert_allclose(penalty.clip(shifted), shifted, atol=1e-15)
    assert (paid(penalty, penalty.clip(shifted)).sum(axis=0) <= least + 1e-12).all()


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("spread", [0.1, 5, 300])
def test_the_null_intercepts_match_the_class_totals_under_an_offset(n_classes, spread):
    rng = np.random.default_rng(0)
    classes, weights = rng.integers(n_classes, size=500), rng.random(500)
    loss = log_loss(classes, weights, n_classes)
    offset = rng.normal(3, spread, (loss.n_outputs, 500))
    intercepts, solved = best_intercepts(loss, offset)
    scores = np.vstack([np.zeros((n_classes - loss.n_outputs, 500)), offset + intercepts[:, None]])
    odds = np.exp(scores - scores.max(axis=0))
    assert solved
    assert_allclose(odds / odds.sum(axis=0) @ weights, np.bincount(classes, weights), rtol=1e-11)
