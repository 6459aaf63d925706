"""The problem, and the model that the relaxations improve."""

from typing import NamedTuple

import numpy as np

from .._design.matrix import Design
from .._design.variable_set import VariableSet
from .loss import Loss, Point


class Problem:
    """``loss + strength * sum(l1 * |w| + l2 * w**2 / 2)``, for any ``strength``.

    ``l1`` and ``l2`` have an entry for each feature and a last one for the intercept. An infinite
    ``l1`` excludes the feature. The null model is the best one with a free intercept alone.
    """

    def __init__(self, design: Design, loss: Loss, l1: np.ndarray, l2: np.ndarray) -> None:
        self.design, self.loss, self.l1, self.l2 = design, loss, l1, l2
        self.free_intercept = bool(l1[-1] == 0 and l2[-1] == 0)
        self.null_intercepts = loss.best_intercepts() * self.free_intercept
        self.null_point = loss.at(np.repeat(self.null_intercepts[:, None], design.n_samples, 1))
        self.null_gradient = design.correlate(self.null_point.residual)
        if self.free_intercept:
            self.null_gradient[:, -1] = 0  # It is zero but for rounding.

    def variable_set(self, labels: np.ndarray) -> VariableSet:
        """The block of these variables, given in increasing order."""
        return VariableSet(self.design, self.loss.n_outputs, labels)


class Restriction(NamedTuple):
    """The problem on a block of variables that holds the support."""

    variable_set: VariableSet
    coef: np.ndarray
    gradient: np.ndarray  # Of the loss alone.
    l1: np.ndarray
    l2: np.ndarray

    def penalty(self, coef: np.ndarray) -> float:
        """The penalty that these weights would pay."""
        return float(self.l1 @ np.abs(coef) + (self.l2 * coef) @ coef / 2)

    def violations(self) -> np.ndarray:
        """The magnitudes of the minimum-norm subgradient."""
        slope = np.abs(self.gradient + self.l2 * self.coef + self.l1 * np.sign(self.coef))
        return np.maximum(slope - self.l1 * (self.coef == 0), 0)

    def overweight(self, objective: float) -> float:
        """The largest violation over its penalty. Above 1, penalties set no bound on the error."""
        limits = self.l1 + np.sqrt(2 * objective * self.l2)
        return float((self.violations() / limits).max(initial=0, where=limits > 0))

    def free(self) -> "Restriction":
        """The restriction to the variables that are non-zero, or could gain by leaving zero."""
        keep = (self.coef != 0) | (np.abs(self.gradient) >= self.l1)
        if keep.all():
            return self
        return Restriction(self.variable_set.subset(keep), *(array[keep] for array in self[1:]))


class Iterate:
    """Weights by output and feature, the intercept last, with what is known at them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.coef: np.ndarray = np.zeros(problem.null_gradient.shape)
        self.strength = 0.0
        self.support = np.empty(0, dtype=np.int64)
        self.reset()

    def reset(self) -> None:
        """Go to the null model."""
        problem, width = self.problem, self.coef.shape[1]
        self.coef.ravel()[self.support] = 0
        self.coef[:, -1] = problem.null_intercepts
        self.support = np.flatnonzero(problem.null_intercepts) * width + width - 1
        self.point = problem.null_point
        self._cost: float | None = None  # The penalty, before its strength.
        self._gradient: np.ndarray | None = problem.null_gradient

    def jump(self, labels: np.ndarray, values: np.ndarray) -> None:
        """Go to the model with only these weights, unless its objective is no lower."""
        before = self.objective()
        point = self.problem.loss.at(self.problem.variable_set(labels).scores(values))
        if point.value + self.strength * self._penalty(labels, values) < before:
            self.coef.ravel()[self.support] = 0
            self.move(labels, values, point)

    def move(self, labels: np.ndarray, values: np.ndarray, point: Point) -> None:
        """Set the weights of some variables, the support among them, whose loss is ``point``."""
        self.coef.ravel()[labels] = values
        self.support = labels[values != 0]
        self.point, self._gradient, self._cost = point, None, None

    def _penalty(self, labels: np.ndarray, values: np.ndarray) -> float:
        features = labels % self.coef.shape[1]
        l1, l2 = self.problem.l1[features], self.problem.l2[features]
        return float(l1 @ np.abs(values) + (l2 * values) @ values / 2)

    def objective(self) -> float:
        """The loss and the penalty."""
        if self._cost is None:
            self._cost = self._penalty(self.support, self.coef.ravel()[self.support])
        return self.point.value + self.strength * self._cost

    def n_nonzero(self) -> int:
        """How many coefficients are non-zero, not counting intercepts."""
        return len(self.support) - int(np.count_nonzero(self.coef[:, -1]))

    def gradient(self) -> np.ndarray:
        """The gradient of the loss over all of the variables."""
        if self._gradient is None:
            self._gradient = self.problem.design.correlate(self.point.residual)
        return self._gradient

    def restrict(self, variable_set: VariableSet) -> Restriction:
        """The problem on ``variable_set``, at a cost that follows the block's size."""
        if self._gradient is not None or variable_set.strided:
            gradient = self.gradient().ravel()[variable_set.labels]
        else:
            gradient = variable_set.correlate(self.point.residual)
        return Restriction(
            variable_set,
            self.coef.ravel()[variable_set.labels],
            gradient,
            self.strength * self.problem.l1[variable_set.features],
            self.strength * self.problem.l2[variable_set.features],
        )

    def balance_classes(self) -> None:
        """Shift each feature's weights by the same amount in all classes, to the least penalty.

        The loss cannot see such a shift, so descent makes it slowly or never. Weights without a
        penalty come to sum to zero. The minimiser is a median of the weights and ``K + 1`` poles.
        """
        n_classes, width = self.coef.shape
        features = np.unique(self.support % width)
        coef = self.coef[:, features]
        l1, l2 = (self.strength * array[features] for array in (self.problem.l1, self.problem.l2))
        tilt = np.arange(-n_classes, n_classes + 1, 2)[:, None] / n_classes * l1
        centre = np.where((l1 > 0) & (l2 == 0), 0, coef.mean(axis=0))
        poles = centre + np.where(tilt == 0, 0, tilt / l2)
        coef -= np.sort(np.concatenate([coef, poles]), axis=0)[n_classes]
        self.coef[:, features], self._cost = coef, None
        self.support = (np.arange(n_classes)[:, None] * width + features)[coef != 0]
