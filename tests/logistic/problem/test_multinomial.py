"""The compiled multinomial loss, against SciPy and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, softmax

from sklearn_mlsparse.logistic._problem.multinomial import MultinomialLoss


@pytest.mark.parametrize(("n_classes", "n_samples"), [(3, 1), (4, 257), (70, 3000)])
def test_the_loss_and_its_derivatives(n_classes, n_samples):
    rng = np.random.default_rng(0)
    classes, weight = rng.integers(n_classes, size=n_samples), rng.random(n_samples)
    scores, change = 1000 + 3 * rng.normal(size=(2, n_classes, n_samples))
    loss, own = MultinomialLoss(classes, weight, n_classes), np.eye(n_classes)[classes].T
    point, p = loss.at(scores), softmax(scores, axis=0)
    assert_allclose(point.value, -(own * log_softmax(scores, axis=0)).sum(axis=0) @ weight)
    assert_allclose(point.probability, p, rtol=1e-12)
    assert_allclose(point.residual, weight * (p - own), atol=1e-15)
    assert_allclose(point.curvature, weight * p * (1 - p), atol=1e-15)
    variance = (p * change**2).sum(axis=0) - (p * change).sum(axis=0) ** 2
    assert_allclose(loss.curvature_along(point, change), variance @ weight)


def test_a_confident_sample_keeps_its_relative_accuracy():
    point = MultinomialLoss(np.array([1]), np.ones(1), 3).at(np.array([[0.0], [200], [0]]))
    small = np.exp(-200)
    assert_allclose(point.value, 2 * small, rtol=1e-13)
    assert_allclose(point.residual[:, 0], [small, -2 * small, small], rtol=1e-13)
    assert_allclose(point.curvature[:, 0], [small, 2 * small, small], rtol=1e-13)


@pytest.mark.parametrize("output", range(3))
@pytest.mark.parametrize("score", [np.nan, np.inf])
def test_a_score_that_overflowed_cannot_pass_for_a_good_one(score, output):
    scores = np.zeros((3, 1))
    scores[output] = score
    assert np.isnan(MultinomialLoss(np.array([1]), np.ones(1), 3).at(scores).value)
