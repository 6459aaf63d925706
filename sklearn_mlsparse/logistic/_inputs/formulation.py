"""From checked data to the problem that the solver takes, and from its models back again."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._runtime.arithmetic import solver_arithmetic
from .._design.matrix import Design
from .._groups.driver import GroupSolver
from .._groups.penalty import GroupPenalty
from .._problem.iterate import Problem
from .._problem.loss import MultinomialLoss, log_loss
from .._problem.penalty import Penalty
from .._solve.driver import Solver
from .columns import LARGEST_ENTRY, check_entries, check_tiny_columns, means_and_deviations
from .training_data import TrainingData

# A class without weight scores this far below the mean of the others, so that its probability is
# lost in rounding. A far larger gap would swamp an ensemble's mean score.
_ABSENT_GAP = 40.0


@contextmanager
def solving(data: TrainingData) -> Iterator[None]:
    """The conditions that the solver runs under. An overflow is traced to its entries of X."""
    with solver_arithmetic():
        try:
            yield
        except OverflowError:
            check_entries(data.X, data.feature_names)
            raise


class Formulation:
    """The solver's problem for some data and one share of L1, at any ``C``.

    The solver sees only the classes that have weight, as if the rows of the others were dropped.
    If that leaves one class there is nothing to solve, and ``problem`` is None.

    ``standardize`` is a change of penalty, not of X: the coefficient of a column that is divided
    by its deviation ``s`` is ``s`` times that of the column itself.
    """

    def __init__(
        self, data: TrainingData, design: Design, l1_ratio: float, *, entries_checked: bool = False
    ) -> None:
        self.data, self.design, self.present = data, design, data.present_classes()
        self.lacks_classes, self.deviations, self._l1_ratio = not self.present.all(), None, l1_ratio
        # The lasso's weight on each feature, and last on the intercept. Infinity excludes it.
        self.weights = np.full(data.X.shape[1] + 1, data.intercept_weight)
        by_feature = self.weights[:-1]
        by_feature[:] = 1 if data.penalty_weights is None else data.penalty_weights
        if data.standardize:
            self.deviations = means_and_deviations(design, data.sample_weight)[1]
            by_feature[:] = np.where(self.deviations > 0, by_feature * self.deviations, np.inf)
        if data.bounds is not None:
            by_feature[data.bounds[0] == data.bounds[1]] = np.inf
        self.problem = self._pose() if self.present.sum() > 1 else None
        self.groups = None
        if self.problem is not None and data.feature_groups is not None and l1_ratio > 0:
            self.groups = GroupPenalty.of(self.problem.penalty, data.feature_groups)
        if not (entries_checked or self._entries_are_evidently_sound()):
            check_entries(data.X, data.feature_names)

    def _pose(self) -> Problem:
        data, present = self.data, self.present
        offset = None if data.offset is None else np.ascontiguousarray(data.offset.T)
        if not self.lacks_classes:
            loss = log_loss(data.encoded, data.sample_weight, len(present))
        else:  # Even two classes keep an output each, since the penalty is on both.
            renumbered = np.maximum(present.cumsum() - 1, 0)[data.encoded]
            loss = MultinomialLoss(renumbered, data.sample_weight, int(present.sum()))
            offset = None if offset is None else offset[present]
        return Problem(self.design, loss, self._penalty(self._l1_ratio), offset)

    def _penalty(self, l1_ratio: float) -> Penalty:
        data, l1, l2 = self.data, self.weights, np.zeros(len(self.weights))
        if l1_ratio < 1:  # The L2 term squares the deviations, and the intercept's weight.
            l2 = (1 - l1_ratio) * l1
            l2[:-1] *= 1 if self.deviations is None else self.deviations
            l2[-1] *= data.intercept_weight
            l1, l2 = np.where(l1 < np.inf, l1_ratio * l1, np.inf), np.where(l1 < np.inf, l2, 0)
        bounds = () if data.bounds is None else np.hstack([data.bounds, [[-np.inf], [np.inf]]])
        return Penalty(l1, l2, *map(np.ascontiguousarray, bounds))

    def _entries_are_evidently_sound(self) -> bool:
        """Whether the first gradient, a pass over X, shows that it needs no check of its own.

        A NaN spreads to the gradient, and so does a huge entry, times its row's residual.
        """
        if self.problem is None:
            return False
        gradient, residual = self.problem.null_gradient, self.problem.null_point.residual
        limit = LARGEST_ENTRY / 2 * np.abs(residual).max(axis=0).min()
        return bool(max(gradient.max(), -gradient.min()) < limit)

    def check_tiny_columns(self, largest_C: float) -> None:
        """Refuse a column that would enter the model by this ``C``, but is too small to fit."""
        penalties = self.data.strength(largest_C) * self.weights[:-1]
        check_tiny_columns(self.data.X, self.data.feature_names, penalties)

    def solver(self) -> Solver:
        """A new one, at the null model."""
        assert self.problem is not None
        if self.groups is None:
            return Solver(self.problem, self.data.options)
        return GroupSolver(self.problem, self.groups, self.data.options)

    def slopes(self, gradient: np.ndarray) -> np.ndarray:
        """For each feature, and last the intercept, one over the ``C`` at which it leaves zero.

        The last two axes of ``gradient`` are outputs and features. The slope is 0 for unpenalised
        and excluded features, and where a bound of 0 blocks the way down.
        """
        assert self.problem is not None
        if (groups := self.groups) is not None:
            each = gradient.reshape(-1, *gradient.shape[-2:])
            slopes = np.array([groups.lengths(own) for own in each]) / groups.weights
            slopes = np.where(groups.weights > 0, slopes * self.data.weight_unit, 0)
            return slopes[:, groups.groups].reshape(*gradient.shape[:-2], -1)
        factors = np.where(
            self.weights > 0, self.data.weight_unit / self._l1_ratio / self.weights, 0
        )
        return self.problem.penalty.outward_slopes(gradient).max(axis=-2) * factors

    def deviations_of(self, features: np.ndarray) -> np.ndarray:
        """The weighted standard deviations of these increasing features, which a fit has used."""
        if self.deviations is not None:
            return self.deviations[features]
        return means_and_deviations(self.design, self.data.sample_weight, features)[1]

    def for_solver(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels and values of a model, without absent classes and excluded features."""
        coef = coef[self.present] if self.lacks_classes else coef
        labels = np.flatnonzero((coef != 0) & (self.weights < np.inf))
        return labels, coef.ravel()[labels]

    def for_all_classes(self, coef: np.ndarray) -> np.ndarray:
        """The solver's coefficients, with a row for each class that has no weight."""
        if not self.lacks_classes:
            return coef
        full, offset = np.tile(coef.mean(axis=0), (len(self.present), 1)), self.data.offset
        full[:, -1] -= _ABSENT_GAP + (0 if offset is None else np.ptp(np.append(offset, 0)))
        full[self.present] = coef
        return np.diff(full, axis=0) if len(full) == 2 else full
