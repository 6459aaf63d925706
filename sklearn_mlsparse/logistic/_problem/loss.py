"""The weighted log loss as a function of the scores, which are arrays by output and sample.

Two classes have one output. Every formula keeps its relative accuracy where a sample is
classified with near certainty, because separable data is decided there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .descent import logit_terms

_WRONG = 2.5  # At the highest caution, a wrong sample bends about as much as an undecided one.


class Point(NamedTuple):
    """The loss and its derivatives at some scores."""

    scores: np.ndarray
    value: float
    residual: np.ndarray
    curvature: np.ndarray  # The diagonal of each sample's Hessian.
    probability: np.ndarray | None  # Only with three or more classes.


class BinaryLoss:
    """``mass @ log(1 + exp(-signs * scores))``"""

    n_outputs = 1

    def __init__(self, classes: np.ndarray, sample_weight: np.ndarray) -> None:
        self.sample_weight = sample_weight
        self.totals = np.bincount(classes, sample_weight, 2)
        self._signs = 2.0 * classes - 1

    def best_intercepts(self) -> np.ndarray:
        """The intercepts of the best model without features."""
        return np.diff(np.log(self.totals))

    def at(self, scores: np.ndarray) -> Point:
        """Evaluate the loss and its derivatives."""
        terms = logit_terms(self._signs, self.sample_weight, scores)
        return Point(scores, float(terms[0].sum()), terms[1:2], terms[2:], None)

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """By how much each sample's own class outscores the other."""
        return scores * self._signs

    def bend(self, point: Point, change: np.ndarray) -> float:
        """The second derivative along a ``change`` in the scores."""
        return float(np.vdot(point.curvature * change, change))

    def cautious(self, point: Point, caution: float) -> Point:
        """With some curvature where the loss's own vanishes.

        A confident sample's falls as ``caution / margin**2``. That of a confidently wrong one does
        not fall: its loss is nearly linear, and would pull on its features without limit.
        """
        wrong = point.residual**2 / np.maximum(self.sample_weight, np.finfo(float).tiny)
        floor = self.sample_weight / (1 + np.abs(point.scores)) ** 2 + _WRONG * wrong
        return point._replace(curvature=point.curvature + caution * floor)

    def contrasts(self, point: Point) -> Iterator[tuple[int, int, np.ndarray]]:
        """The Hessian as a sum of ``h (e_k - e_l)(e_k - e_l)'``; here ``e_l`` is zero."""
        yield 0, -1, point.curvature[0]

    def against_the_rest(self, scores: np.ndarray, output: int) -> tuple[np.ndarray, np.ndarray]:
        """Signs and offsets that make the loss a two-class one in ``scores[output] - offsets``."""
        return self._signs, np.zeros(len(self._signs))


class MultinomialLoss:
    """``mass @ (logsumexp(scores) - scores[classes])``, with the methods of ``BinaryLoss``."""

    def __init__(self, classes: np.ndarray, sample_weight: np.ndarray, n_classes: int) -> None:
        self.sample_weight, self.n_outputs = sample_weight, n_classes
        self.totals = np.bincount(classes, sample_weight, n_classes)
        self._own = classes, np.arange(len(classes))

    def best_intercepts(self) -> np.ndarray:
        logs = np.log(self.totals)
        return logs - logs.mean()

    def at(self, scores: np.ndarray) -> Point:
        shifted = scores - scores.max(axis=0)
        deficit = -shifted[self._own]
        probability = np.exp(shifted, out=shifted)
        own = probability[self._own]
        probability[self._own] = 0
        others = probability.sum(axis=0)
        value = (deficit + np.log1p(others + (own - 1))) @ self.sample_weight
        probability /= own + others
        own, others = own / (own + others), others / (own + others)

        residual = probability * self.sample_weight
        curvature = residual * (1 - probability)
        probability[self._own] = own
        residual[self._own] = -others * self.sample_weight
        curvature[self._own] = own * others * self.sample_weight
        return Point(scores, float(value), residual, curvature, probability)

    def margins(self, scores: np.ndarray) -> np.ndarray:
        return scores[self._own] - scores

    def bend(self, point: Point, change: np.ndarray) -> float:
        centred = change - (point.probability * change).sum(axis=0)
        return float((point.probability * centred**2).sum(axis=0) @ self.sample_weight)

    def cautious(self, point: Point, caution: float) -> Point:
        assert point.probability is not None
        gaps = point.scores.max(axis=0) - point.scores
        floor = 1 / (1 + gaps) ** 2
        floor[self._own] += _WRONG * (1 - point.probability[self._own]) ** 2
        raised = self.at(np.log(np.exp(-gaps) + caution * floor))
        return point._replace(curvature=raised.curvature, probability=raised.probability)

    def contrasts(self, point: Point) -> Iterator[tuple[int, int, np.ndarray]]:
        assert point.probability is not None
        for first in range(1, self.n_outputs):
            weighted = point.probability[first] * self.sample_weight
            for second in range(first):
                yield first, second, weighted * point.probability[second]

    def against_the_rest(self, scores: np.ndarray, output: int) -> tuple[np.ndarray, np.ndarray]:
        signs = np.where(self._own[0] == output, 1.0, -1.0)
        rest = np.delete(scores, output, axis=0)
        top = rest.max(axis=0)  # SciPy's logsumexp would take most of a small fit's time.
        return signs, top + np.log(np.exp(rest - top).sum(axis=0))


Loss = BinaryLoss | MultinomialLoss


def log_loss(classes: np.ndarray, sample_weight: np.ndarray, n_classes: int) -> Loss:
    """The loss for samples of classes ``0, ..., n_classes - 1`` with weights ``sample_weight``."""
    if n_classes == 2:
        return BinaryLoss(classes, sample_weight)
    return MultinomialLoss(classes, sample_weight, n_classes)
