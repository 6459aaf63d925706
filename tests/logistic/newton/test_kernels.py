"""The loss, both Hessians and the descent kernels, each against a slow and obvious version."""

import numpy as np
import pytest
from logistic_reference import STORAGES, make_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, log_softmax, softmax

from sklearn_mlsparse.logistic._cdn.sweep import sweep_cdn
from sklearn_mlsparse.logistic._design.matrix import Design
from sklearn_mlsparse.logistic._newton.gram import draw_rows
from sklearn_mlsparse.logistic._newton.hessian import (
    ColumnHessian,
    GramHessian,
    GramPlan,
)
from sklearn_mlsparse.logistic._newton.quadratic import Quadratic
from sklearn_mlsparse.logistic._problem.iterate import Iterate, Problem
from sklearn_mlsparse.logistic._problem.loss import log_loss
from sklearn_mlsparse.logistic._problem.losses import loss_terms
from sklearn_mlsparse.logistic._problem.optimality import scan
from sklearn_mlsparse.logistic._problem.penalty import Penalty


def soft(value, threshold):
    return np.sign(value) * np.maximum(np.abs(value) - threshold, 0)


class Setting:
    """A small problem at a random model, with its derivatives written out."""

    def __init__(self, storage, n_classes, intercept=True, shape=(300, 9), mean=0, rare=0):
        X, y = make_data(*shape, n_classes, density=0.7)
        X += mean * (X != 0)
        X[5:, :rare] = 0
        rng = np.random.default_rng(1)
        self.sample_weight = rng.random(len(y))
        l1 = np.append(rng.uniform(1, 3, shape[1]), 0 if intercept else 1)
        self.loss = log_loss(y, self.sample_weight, n_classes)
        problem = Problem(Design(STORAGES[storage](X), 2), self.loss, Penalty(l1, l1 / 10))
        self.X, self.iterate = np.column_stack([X, np.ones(len(X))]), Iterate(problem)
        weights = soft(rng.normal(0, 0.3, self.iterate.coef.shape), 0.2)
        labels = np.arange(weights.size)
        self.point = self.loss.at(weights @ self.X.T)
        self.iterate.strength = 1.0
        self.iterate.move(labels, weights.ravel(), self.point)
        self.variable_set = problem.variable_set(labels)
        self.restriction = self.iterate.restrict(self.variable_set)

        scores = np.vstack([np.zeros((n_classes - len(weights), len(y))), self.point.scores])
        self.value = -self.sample_weight @ log_softmax(scores, axis=0)[y, np.arange(len(y))]
        p = softmax(scores, axis=0)[-len(weights) :]
        own = np.eye(n_classes)[y].T[-len(weights) :]
        self.gradient = (((p - own) * self.sample_weight) @ self.X).ravel()
        bends = (np.eye(len(p))[:, :, None] * p - p[:, None] * p) * self.sample_weight
        self.hessian = np.block([[self.X.T * h @ self.X for h in row] for row in bends])

    def sweep(self, coef, order, scores, n_revisits=0):
        sweep_cdn(
            columns=self.variable_set.lines,
            which=self.variable_set.which,
            order=order,
            penalty=self.restriction.penalty,
            coef=coef,
            intercept=-1,
            signs=self.loss.signs,
            sample_weight=self.sample_weight,
            scores=scores,
            seed=1,
            n_revisits=n_revisits,
        )

    def gram(self, centred, *plan, **options):
        plan, random = GramPlan(*plan, **options), np.random.default_rng(0)
        return GramHessian(self.variable_set, self.loss, self.point, centred, plan, random)


each_setting = pytest.mark.parametrize(
    ("storage", "n_classes"),
    [(storage, k) for storage in ("C", "F", "csr", "csc64") for k in (2, 3)],
)


@each_setting
def test_loss_and_gradient(storage, n_classes):
    setting = Setting(storage, n_classes)
    assert setting.point.value == pytest.approx(setting.value, rel=1e-13)
    assert_allclose(setting.restriction.gradient, setting.gradient, atol=1e-11)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("margin", [30.0, 600.0])
def test_the_loss_keeps_its_digits_on_confident_samples(n_classes, margin):
    loss = log_loss(np.array([n_classes - 1]), np.ones(1), n_classes)
    scores = np.zeros((loss.n_outputs, 1))
    scores[-1] = margin
    point, tail = loss.at(scores), (n_classes - 1) * np.exp(-margin)
    figures = point.value, -point.residual[-1, 0], point.curvature[-1, 0]
    assert_allclose(figures, tail, rtol=1e-12)


def test_the_two_class_loss_is_exact_to_rounding():
    margins, ones = np.linspace(-700, 700, 100_001) ** 3 / 700**2, np.ones(100_001)
    expected = np.logaddexp(0, -margins), -expit(-margins), expit(margins) * expit(-margins)
    terms = loss_terms(margins[None], ones.astype(np.int64), ones)[:3]
    assert_allclose(np.vstack(terms), expected, rtol=4e-15)


@each_setting
@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("shape", [(300, 9), (4000, 60)])
def test_gram_matrix(storage, n_classes, float64, shape):
    setting = Setting(storage, n_classes, shape=shape)
    error = setting.gram(False, float64=float64).matrix - setting.hessian
    assert np.abs(error).max() <= (1e-13 if float64 else 1e-5) * setting.hessian.max()


@each_setting
@pytest.mark.parametrize("centred", [True, False])
def test_a_gram_matrix_of_columns_with_large_means(storage, n_classes, centred):
    """With two classes, sparse columns give it from pairs of their entries."""
    setting = Setting(storage, n_classes, shape=(400, 30), mean=2, rare=3)
    variables = setting.variable_set
    hessian = setting.gram(centred, by_pairs=variables.design.sparse and n_classes == 2)
    intercepts = np.flatnonzero(variables.which < 0)[variables.outputs]
    everyone, change = np.arange(len(variables)), np.eye(len(variables))
    means = setting.hessian[intercepts, everyone] / setting.hessian[intercepts, intercepts]
    change[intercepts, everyone] -= means * (variables.which >= 0) * centred
    assert_allclose(hessian.centring.means, means * (variables.which >= 0) * centred, atol=1e-10)
    assert_allclose(hessian.matrix, change.T @ setting.hessian @ change, atol=1e-9)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_sampled_gram_matrix_is_near_the_whole(n_classes):
    setting = Setting("C", n_classes, shape=(20000, 9))
    error = np.linalg.norm(setting.gram(False, n_rows=3000).matrix - setting.hessian)
    assert 1e-3 < error / np.linalg.norm(setting.hessian) < 0.1


def test_a_sampled_gram_matrix_is_exact_for_its_row_weights_unless_it_misses_a_feature():
    setting = Setting("C", 2, shape=(20000, 9))
    hessian = setting.gram(False, n_rows=3000)
    assert 2000 < np.count_nonzero(hessian.point.curvature) <= 3001
    assert_allclose(hessian.matrix, setting.X.T * hessian.point.curvature[0] @ setting.X, atol=1e-8)
    setting = Setting("C", 2, shape=(20000, 9), rare=3)
    missing = setting.gram(False, n_rows=30)
    assert not missing.diagonal.all() and missing.point is setting.point


@each_setting
def test_rows_drawn_by_leverage_hold_the_rare_features(storage, n_classes):
    setting = Setting(storage, n_classes, shape=(20000, 9), rare=3)
    scale = setting.hessian.diagonal() ** -0.5
    plain, leveraged = (
        np.abs(
            (setting.gram(False, 3000, by_leverage=on).matrix - setting.hessian)
            * scale
            * scale[:, None]
        )
        for on in (False, True)
    )
    assert 0 < leveraged.max() < 0.2 < 0.5 < plain.max()


@pytest.mark.parametrize("n_classes", [2, 3])
def test_damping_bends_a_wrong_sample_at_any_margin(n_classes):
    loss = log_loss(np.full(4, n_classes - 1), np.array([1.0, 1, 1, 0]), n_classes)
    scores = np.zeros((loss.n_outputs, 4))
    scores[-1] = 30, -30, -300, -30
    point = loss.at(scores)
    damped = loss.damped(point, 0.1)
    right, wrong, very_wrong, weightless = damped.curvature[-1]
    assert right == pytest.approx((n_classes - 1) * 0.1 / 31**2, rel=0.1)
    assert 0.05 < wrong < 0.3
    assert very_wrong == pytest.approx(wrong, rel=1e-2)
    assert weightless == 0
    assert damped.residual is point.residual


@pytest.mark.parametrize("storage", ["C", "F", "csr", "csc64"])
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(
    ("form", "n_classes"), [("gram", 2), ("gram", 3), ("columns", 2), ("scaled", 2)]
)
def test_the_newton_step_is_that_of_proximal_gradient_descent(storage, n_classes, centred, form):
    setting = Setting(storage, n_classes, centred)
    _, start, _, (l1, l2, _, _) = problem = setting.restriction
    expected, step = start, 1 / (np.linalg.norm(setting.hessian, 2) + l2.max())
    for _ in range(3000):
        slope = setting.gradient + setting.hessian @ (expected - start) + l2 * expected
        expected = soft(expected - step * slope, step * l1)
    move = expected - start
    rise = move @ (setting.gradient + setting.hessian @ move / 2)

    if form == "gram":
        hessian = setting.gram(centred)
    else:
        scaled = form == "scaled" and setting.variable_set.design.sparse
        thinning = 0.0 if scaled else None
        hessian = ColumnHessian(setting.variable_set, setting.point, centred, thinning)
    hessian.largest = None  # No damping.
    model = Quadratic(problem, hessian, seed=0)
    assert model.minimise(1e-16, 0, 1000)
    difference = (model.solution() - expected).reshape(setting.iterate.coef.shape)
    if centred and n_classes > 2:
        difference[:, -1] -= difference[:, -1].mean()
    assert_allclose(difference, 0, atol=1e-6)
    assert model.gain == pytest.approx(
        problem.penalty.value(start) - problem.penalty.value(expected) - rise
    )
    assert 0 < np.count_nonzero(expected) < len(expected)


@pytest.mark.parametrize(("storage", "thinning"), [("F", None), ("csr", 0.0)])
def test_momentum_accounts_for_its_gain(storage, thinning):
    """Columns that share a mean, without an intercept, take many rounds."""
    setting = Setting(storage, 2, False, (2000, 60), mean=2)
    _, start, gradient, penalty = problem = setting.restriction
    hessian = ColumnHessian(setting.variable_set, setting.point, False, thinning)
    hessian.largest = None  # No damping.
    model = Quadratic(problem, hessian, seed=0)
    assert model.minimise(1e-12, 0, 5000)
    move = model.solution() - start
    gain = penalty.value(start) - penalty.value(start + move)
    assert model.gain == pytest.approx(gain - move @ (gradient + setting.hessian @ move / 2))
    assert_allclose(
        penalty.violations(start + move, gradient + setting.hessian @ move), 0, atol=1e-2
    )


@pytest.mark.parametrize(("noise", "needs_float64"), [(0, False), (1e-3, True), (1, False)])
def test_only_near_copies_of_a_column_need_float64(noise, needs_float64):
    """The classes mostly follow the difference of two columns, which exact copies lack."""
    rng = np.random.default_rng(0)
    X, signal = rng.normal(size=(500, 6)), rng.normal(size=500)
    X = np.column_stack([X, X[:, 0] + noise * signal])
    loss = log_loss((2 * signal + X[:, 0] > 0).astype(int), np.ones(500), 2)
    problem = Problem(Design(X, 1), loss, Penalty(np.full(8, 1e-3), np.zeros(8)))
    iterate, variables = Iterate(problem), problem.variable_set(np.arange(7))
    iterate.strength = 1.0
    hessian = GramHessian(variables, loss, iterate.point, False, GramPlan(float64=False), rng)
    model = Quadratic(iterate.restrict(variables), hessian, seed=0)
    assert model.minimise(1e-12, 0, 100)
    assert model.gain > 10
    assert model.needs_float64() == needs_float64


@pytest.mark.parametrize("storage", ["F", "csr"])
def test_a_cdn_sweep_takes_one_variable_newton_steps(storage):
    setting = Setting(storage, 2)
    _, start, _, (l1, l2, _, _) = setting.restriction
    signs, _ = setting.loss.against_the_rest(setting.point.scores, 0)
    weights, order, scores = start.copy(), np.arange(10), setting.point.scores[0].copy()
    setting.sweep(weights, order, scores)

    expected = start.copy()
    for j in order:
        wrong, column = expit(-signs * (setting.X @ expected)), setting.X[:, j]
        slope = -(setting.sample_weight * signs * wrong) @ column + l2[j] * expected[j]
        bend = (setting.sample_weight * wrong * (1 - wrong)) @ column**2 + l2[j]
        expected[j] = soft(expected[j] - slope / bend, l1[j] / bend)
    assert (order != np.arange(10)).any()
    assert_allclose(weights, expected, atol=1e-12)
    assert_allclose(scores, setting.X @ expected, atol=1e-12)


def test_cdn_revisits_solve_the_support_and_leave_the_rest():
    setting = Setting("F", 2)
    _, start, _, (l1, l2, _, _) = setting.restriction
    signs = setting.loss.signs
    once, weights = start.copy(), start.copy()
    for target, n_revisits in (once, 0), (weights, 200):
        setting.sweep(target, np.arange(10), setting.point.scores[0].copy(), n_revisits)

    gradient = -(setting.sample_weight * signs * expit(-signs * (setting.X @ weights))) @ setting.X
    assert_allclose((gradient + l2 * weights + l1 * np.sign(weights))[weights != 0], 0, atol=1e-9)
    assert weights.any()
    assert (once == 0).any()
    assert not weights[once == 0].any()


def test_scan_finds_the_free_set_and_the_subgradient():
    rng = np.random.default_rng(0)
    gradient, weights = rng.normal(size=(2, 3, 700))
    weights = soft(weights, 2)
    l1, l2 = rng.uniform(0.5, 1, (2, 700))
    l1[5], weights[:, 5] = np.inf, 0
    labels, ratios, n_free, violation = scan(
        gradient=gradient,
        coef=weights,
        penalty=Penalty(l1, l2),
        strength=2.0,
        near=0.8,
    )

    expected = np.where(weights != 0, np.inf, np.abs(gradient) / (2 * l1)).ravel()
    assert_array_equal(labels, np.flatnonzero(expected >= 0.8))
    assert_allclose(ratios, expected[expected >= 0.8])
    assert n_free == (expected > 1).sum()
    on_support = gradient + 2 * l2 * weights + np.copysign(2 * l1, weights)
    subgradient = np.where(weights != 0, on_support, soft(gradient, 2 * l1))
    assert violation == pytest.approx(np.abs(subgradient).sum())


@pytest.mark.parametrize("n_rates", [1, 40])
def test_drawn_rows_have_their_chances_and_unbiased_weights(n_rates):
    rng = np.random.default_rng(0)
    curvature, rates = rng.random(40) * (np.arange(40) % 5 > 0), rng.uniform(1, 2, n_rates)
    chances, counts, weights = np.minimum(curvature * rates, 1), np.zeros(40), np.zeros(40)
    for start in (np.arange(1000) + 0.5) / 1000:
        rows, roots = draw_rows(curvature, rates, start)
        assert (np.diff(rows) > 0).all()
        assert abs(len(rows) - chances.sum()) < 1
        counts[rows] += 1
        weights[rows] += roots**2
    assert {0, 1000} < set(counts)
    assert_allclose(counts / 1000, chances, atol=1e-3)
    assert_allclose(weights / 1000, curvature, atol=1e-3)
