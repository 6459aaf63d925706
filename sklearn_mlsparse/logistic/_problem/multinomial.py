"""The log loss for three or more classes, each of which has an output."""

from collections.abc import Iterator

import numpy as np

from .losses import loss_terms
from .point import Point, misclassified_curvature, x_log_x, x_log_x_of_the_rest


class MultinomialLoss:
    """``sample_weight @ (logsumexp(scores) - scores[classes])``. See ``BinaryLoss``."""

    def __init__(self, classes: np.ndarray, sample_weight: np.ndarray, n_classes: int) -> None:
        self.sample_weight, self.n_outputs = np.ascontiguousarray(sample_weight), n_classes
        self.totals = np.bincount(classes, sample_weight, n_classes)
        self.classes = classes.astype(np.int64)
        self._own = self.classes, np.arange(len(classes))
        self._divisor = np.maximum(sample_weight, np.finfo(float).tiny)

    def best_intercepts(self) -> np.ndarray:
        logs = np.log(self.totals)
        return logs - logs.mean()

    def at(self, scores: np.ndarray) -> Point:
        terms = loss_terms(np.ascontiguousarray(scores), self.classes, self.sample_weight)
        return Point(scores, float(terms[0].sum()), *terms[1:])

    def margins(self, scores: np.ndarray) -> np.ndarray:
        return scores[self._own] - scores

    def raise_margins(self, scores: np.ndarray, rises: np.ndarray) -> np.ndarray:
        raised = scores.copy()
        raised[self._own] += rises
        return raised

    def curvature_along(self, point: Point, change: np.ndarray) -> float:
        assert point.probability is not None
        centred = change - np.einsum("ki,ki->i", point.probability, change)
        return float(
            np.einsum("ki,ki,ki->i", point.probability, centred, centred) @ self.sample_weight
        )

    def damped(self, point: Point, damping: float) -> Point:
        assert point.probability is not None
        gaps = point.scores.max(axis=0) - point.scores
        floor = 1 / (1 + gaps) ** 2
        floor[self._own] += misclassified_curvature(1 - point.probability[self._own])
        raised = self.at(np.log(np.exp(-gaps) + damping * floor))
        return point._replace(curvature=raised.curvature, probability=raised.probability)

    def contrasts(self, point: Point) -> Iterator[tuple[int, int, np.ndarray]]:
        assert point.probability is not None
        for first in range(1, self.n_outputs):
            weighted = point.probability[first] * self.sample_weight
            for second in range(first):
                yield first, second, weighted * point.probability[second]

    def against_the_rest(self, scores: np.ndarray, output: int) -> tuple[np.ndarray, np.ndarray]:
        signs = np.where(self.classes == output, 1.0, -1.0)
        rest = np.delete(scores, output, axis=0)
        top = rest.max(axis=0)  # SciPy's logsumexp would take most of a small fit's time.
        return signs, top + np.log(np.exp(rest - top).sum(axis=0))

    def hessian_product(self, point: Point, change: np.ndarray) -> np.ndarray:
        assert point.probability is not None
        product = change - np.einsum("ki,ki->i", point.probability, change)
        product *= point.probability
        product *= self.sample_weight
        return product

    def nearest_dual(self, residual: np.ndarray) -> np.ndarray:
        wrong = np.maximum(residual, 0)
        wrong[self._own] = 0
        total = wrong.sum(axis=0)
        if (excess := total > self.sample_weight).any():
            wrong[:, excess] *= self.sample_weight[excess] / total[excess]
        wrong[self._own] = -np.minimum(total, self.sample_weight)
        return wrong

    def dual_point(self, point: Point, residual: np.ndarray) -> Point:
        probability = residual / self._divisor
        curvature = np.abs(residual) * (1 - np.abs(probability))
        probability[self._own] += 1
        return point._replace(residual=residual, curvature=curvature, probability=probability)

    def conjugate(self, residual: np.ndarray) -> float:
        wrong = residual / self._divisor
        total = -wrong[self._own]
        wrong[self._own] = 0
        by_sample = x_log_x(wrong).sum(axis=0) + x_log_x_of_the_rest(total)
        return float(by_sample @ self.sample_weight)
