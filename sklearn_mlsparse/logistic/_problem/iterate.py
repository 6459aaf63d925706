"""The problem, and the model that the relaxations improve."""

from typing import Any, NamedTuple

import numpy as np

from .._design.matrix import Design
from .._design.variable_set import VariableSet
from .accuracy import ROUNDING
from .loss import Loss
from .null_model import best_intercepts
from .penalty import Penalty
from .point import Point
from .unpenalised import UnpenalisedColumns


class Problem:
    """``loss(offset + scores of w) + strength * penalty(w)``, for any ``strength``.

    ``penalty`` has an entry for each feature and a last one for the intercept. ``offset`` is by
    output and sample. The null model is the best one with a free intercept alone.
    """

    def __init__(
        self, design: Design, loss: Loss, penalty: Penalty, offset: np.ndarray | None = None
    ) -> None:
        self.design, self.loss, self.penalty, self.offset = design, loss, penalty, offset
        self.free_intercept = bool(penalty.select(slice(-1, None)).unpenalised()[0])
        unpenalised = np.flatnonzero(penalty.unpenalised())
        self.unpenalised_columns = UnpenalisedColumns.of(design, loss, unpenalised)
        self.null_intercepts, solved = np.zeros(loss.n_outputs), False
        if self.free_intercept:
            self.null_intercepts, solved = best_intercepts(loss, offset)
        scores = np.repeat(self.null_intercepts[:, None], design.n_samples, 1)
        self.null_point = self.point_at(scores)
        self.null_gradient = design.correlate(self.null_point.residual)
        if solved:
            self.null_gradient[:, -1] = 0  # It is zero but for rounding.

    def point_at(self, scores: np.ndarray) -> Point:
        """The loss of a model whose own scores, without the offset, are these."""
        return self.loss.at(scores if self.offset is None else scores + self.offset)

    def own_scores(self, point: Point) -> np.ndarray:
        """The scores at ``point`` without the offset."""
        return point.scores if self.offset is None else point.scores - self.offset

    def variable_set(self, labels: np.ndarray) -> VariableSet:
        """The set of these variables, given in increasing order."""
        return VariableSet(self.design, self.loss.n_outputs, labels)

    def penalty_on(self, labels: np.ndarray, strength: float = 1.0) -> Penalty:
        """The penalty on these variables."""
        return self.penalty.select(labels % (self.design.n_features + 1), strength)

    def rounding(self, variables: VariableSet, coef: np.ndarray, residual: np.ndarray) -> Any:
        """How far rounding can move the loss or a dual value, for each row of ``coef``.

        A score is only as exact as the terms that it sums. Those can be far larger than it is, with
        a large mean or nearly collinear columns.
        """
        sizes = np.abs(residual)
        of_offset = 0 if self.offset is None else np.vdot(sizes, np.abs(self.offset))
        features, _, places = variables.by_feature()  # One pass serves all the outputs.
        terms = features.weigh(sizes.max(axis=0, keepdims=True))[1, places]
        return 4 * ROUNDING * (np.abs(coef) @ terms + of_offset)


class Restriction(NamedTuple):
    """The problem on a set of variables that holds the support."""

    variable_set: VariableSet
    coef: np.ndarray
    gradient: np.ndarray  # Of the loss alone.
    penalty: Penalty  # Times the strength.

    def violations(self) -> np.ndarray:
        """The magnitudes of the minimum-norm subgradient."""
        return self.penalty.violations(self.coef, self.gradient)

    def linear_gain(self, coef: np.ndarray) -> float:
        """What a move to ``coef`` would gain, if the loss had no curvature."""
        return -self.penalty.rise(self.coef, coef) - float(self.gradient @ (coef - self.coef))

    def as_lasso(self) -> tuple[np.ndarray, np.ndarray, Penalty]:
        """The gradient with the penalty's smooth part, that part's curvature, and the rest."""
        ridge, lasso = self.penalty.split()
        return self.gradient + ridge * self.coef, ridge, lasso

    def gap_after_projection(self) -> float:
        """About the duality gap that is left once the dual point is within its constraints: each
        coefficient's size times its own violation."""
        return float(np.abs(self.coef) @ (self.violations() * ~self.penalty.unpenalised()))

    def without_excess(self) -> "Restriction":
        """This problem with each gradient cut to what the dual's constraints allow."""
        limits = self.penalty.limits(self.coef)
        is_blocked = self.penalty.is_blocked(self.coef, self.gradient)
        cut = np.where(is_blocked, self.gradient, np.clip(self.gradient, -limits, limits))
        return self._replace(gradient=cut)

    def projection(self, price: float, margins: np.ndarray) -> "Restriction":
        """The lasso whose solution, as a step, brings the dual point within its constraints.

        It aims inside them, in proportion to ``margins``, by what adds ``price`` to the gap.
        """
        limits, zeros = self.penalty.limits(self.coef), np.zeros(len(self.coef))
        margins = margins * (limits > 0)
        limits -= np.fmin(margins * (price / (margins @ np.abs(self.coef))), limits / 2)
        inside = self.gradient * ~self.penalty.is_blocked(self.coef, self.gradient)
        return Restriction(self.variable_set, zeros, inside, Penalty(limits, zeros))

    def free(self) -> "Restriction":
        """The restriction to the variables that are non-zero, or could gain by leaving zero."""
        keep = (self.coef != 0) | (self.penalty.ratios(self.gradient) >= 1)
        if keep.all():
            return self
        return Restriction(
            self.variable_set.subset(keep),
            self.coef[keep],
            self.gradient[keep],
            self.penalty.select(keep),
        )


class Iterate:
    """Coefficients by output and feature, the intercept last, with what is known at them."""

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
        self._penalty_value: float | None = None  # Before its strength.
        self._gradient: np.ndarray | None = problem.null_gradient

    def jump(self, labels: np.ndarray, values: np.ndarray) -> None:
        """Go to the model with only these coefficients, unless its objective is no lower."""
        problem, penalty = self.problem, self.problem.penalty_on(labels)
        values = penalty.clip(values)
        point = problem.point_at(problem.variable_set(labels).scores(values))
        if point.value + self.strength * penalty.value(values) < self.objective():
            self.coef.ravel()[self.support] = 0
            self.move(labels, values, point)

    def move(self, labels: np.ndarray, values: np.ndarray, point: Point) -> None:
        """Set some coefficients, the support among them. The loss there is ``point``."""
        self.coef.ravel()[labels] = values
        self.support = labels[values != 0]
        self.point, self._gradient, self._penalty_value = point, None, None

    def objective(self) -> float:
        """The loss and the penalty."""
        if self._penalty_value is None:
            values = self.coef.ravel()[self.support]
            self._penalty_value = self.problem.penalty_on(self.support).value(values)
        return self.point.value + self.strength * self._penalty_value

    def rounding(self) -> float:
        """What a bound on the objective's error must allow for rounding."""
        variables, coef = self.problem.variable_set(self.support), self.coef.ravel()[self.support]
        of_scores = self.problem.rounding(variables, coef, self.point.residual)
        return float(4 * ROUNDING * self.objective() + of_scores)

    def n_nonzero(self) -> int:
        """How many coefficients are non-zero, not counting intercepts."""
        return len(self.support) - int(np.count_nonzero(self.coef[:, -1]))

    def gradient(self) -> np.ndarray:
        """The gradient of the loss over all of the variables."""
        if self._gradient is None:
            self._gradient = self.problem.design.correlate(self.point.residual)
        return self._gradient

    def restrict(self, variable_set: VariableSet) -> Restriction:
        """The problem on ``variable_set``, at a cost that follows the set's size."""
        if self._gradient is not None or variable_set.strided:
            gradient = self.gradient().ravel()[variable_set.labels]
        else:
            gradient = variable_set.correlate(self.point.residual)
        penalty = self.problem.penalty.select(variable_set.features, self.strength)
        return Restriction(variable_set, self.coef.ravel()[variable_set.labels], gradient, penalty)

    def balance_classes(self) -> None:
        """Shift each feature's coefficients alike in all classes, to the least penalty.

        The loss cannot see such a shift, so descent makes it slowly or never.
        """
        n_classes, width = self.coef.shape
        features = np.unique(self.support % width)
        coef, penalty = self.coef[:, features], self.problem.penalty_on(features, self.strength)
        coef = penalty.clip(coef - penalty.best_shift(coef))
        self.coef[:, features], self._penalty_value = coef, None
        self.support = (np.arange(n_classes, dtype=np.int64)[:, None] * width + features)[coef != 0]
