"""The log loss for two classes, which have one output."""

from collections.abc import Iterator

import numpy as np

from .losses import loss_terms
from .point import Point, misclassified_curvature, x_log_x, x_log_x_of_the_rest


class BinaryLoss:
    """``sample_weight @ log(1 + exp(-signs * scores))``"""

    n_outputs = 1

    def __init__(self, classes: np.ndarray, sample_weight: np.ndarray) -> None:
        self.sample_weight = sample_weight
        self.totals = np.bincount(classes, sample_weight, 2)
        self.classes, self.signs = classes.astype(np.int64), 2.0 * classes - 1
        self._divisor = np.maximum(sample_weight, np.finfo(float).tiny)

    def best_intercepts(self) -> np.ndarray:
        """The intercepts of the best model without features or an offset."""
        return np.diff(np.log(self.totals))

    def at(self, scores: np.ndarray) -> Point:
        """Evaluate the loss and its derivatives."""
        terms = loss_terms(scores, self.classes, self.sample_weight)
        return Point(scores, float(terms[0].sum()), *terms[1:])

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """By how much each sample's own class outscores the other."""
        return scores * self.signs

    def raise_margins(self, scores: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """``scores`` with each sample's margins higher by its entry of ``rises``."""
        return scores + self.signs * rises

    def curvature_along(self, point: Point, change: np.ndarray) -> float:
        """The second derivative along a ``change`` in the scores."""
        return float(np.vdot(point.curvature * change, change))

    def hessian_product(self, point: Point, change: np.ndarray) -> np.ndarray:
        """What a ``change`` in the scores adds to the residual, to first order."""
        return point.curvature * change

    def damped(self, point: Point, damping: float) -> Point:
        """``point`` with extra curvature for the samples whose own has all but vanished.

        A sample that is confidently right gets ``damping / margin**2``. One that is confidently
        wrong gets a constant: its loss is nearly linear, so its Newton step would have no limit.
        """
        floor = misclassified_curvature(point.residual / self._divisor)
        floor += 1 / (1 + np.abs(point.scores)) ** 2
        return point._replace(curvature=point.curvature + damping * self.sample_weight * floor)

    def contrasts(self, point: Point) -> Iterator[tuple[int, int, np.ndarray]]:
        """The Hessian as a sum of ``h (e_k - e_l)(e_k - e_l)'``; here ``e_l`` is zero."""
        yield 0, -1, point.curvature[0]

    def against_the_rest(self, scores: np.ndarray, output: int) -> tuple[np.ndarray, np.ndarray]:
        """Signs and shifts that make the loss a two-class one in ``scores[output] - shifts``."""
        return self.signs, np.zeros(len(self.signs))

    def nearest_dual(self, residual: np.ndarray) -> np.ndarray:
        """``residual``, clipped so that it comes from probabilities between 0 and 1."""
        return np.clip(residual * -self.signs, 0, self.sample_weight) * -self.signs

    def dual_point(self, point: Point, residual: np.ndarray) -> Point:
        """``point`` with the derivatives of the probabilities that give ``residual``."""
        sizes = np.abs(residual)
        return point._replace(residual=residual, curvature=sizes * (1 - sizes / self._divisor))

    def conjugate(self, residual: np.ndarray) -> float:
        """The convex conjugate: minus the entropy of the probabilities that give ``residual``."""
        wrong = np.abs(residual[0]) / self._divisor
        return float((x_log_x(wrong) + x_log_x_of_the_rest(wrong)) @ self.sample_weight)
