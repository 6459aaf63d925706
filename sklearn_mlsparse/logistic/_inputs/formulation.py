"""From checked data to the problem that the solver takes, and from its models back again."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from ..._runtime.arithmetic import solver_arithmetic
from .._design.matrix import Design
from .._design.variable_set import VariableSet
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
        self.data, self._design, self.present = data, design, data.present_classes()
        self.deviations = None
        if data.standardize:
            self.deviations = means_and_deviations(data.X, data.sample_weight)[1]
        self.problem = self._pose(design, l1_ratio) if self.present.sum() > 1 else None
        self.groups = None
        if self.problem is not None and data.feature_groups is not None and l1_ratio > 0:
            self.groups = GroupPenalty.of(self.problem.penalty, data.feature_groups)
        if not (entries_checked or self._entries_are_evidently_sound()):
            check_entries(data.X, data.feature_names)

    def _pose(self, design: Design, l1_ratio: float) -> Problem:
        data, present = self.data, self.present
        offset = None if data.offset is None else np.ascontiguousarray(data.offset.T)
        if present.all():
            loss = log_loss(data.encoded, data.sample_weight, len(present))
        else:  # Even two classes keep an output each, since the penalty is on both.
            renumbered = np.maximum(present.cumsum() - 1, 0)[data.encoded]
            loss = MultinomialLoss(renumbered, data.sample_weight, int(present.sum()))
            offset = None if offset is None else offset[present]
        return Problem(design, loss, self._penalty(l1_ratio), offset)

    def _penalty(self, l1_ratio: float) -> Penalty:
        data = self.data
        l1 = np.full(data.X.shape[1] + 1, l1_ratio)
        l2 = np.zeros(len(l1)) if l1_ratio == 1 else 1 - l1
        for power_in_l2, factors in ((1, data.penalty_weights), (2, self.deviations)):
            if factors is not None:
                l1[:-1] *= factors
                l2[:-1] *= factors**power_in_l2
        l1[-1] *= data.intercept_weight
        l2[-1] *= data.intercept_weight**2

        if data.intercept_weight == np.inf:
            l1[-1], l2[-1] = np.inf, 0
        for excluded in self._exclusions():
            l1[:-1][excluded], l2[:-1][excluded] = np.inf, 0
        if data.bounds is None:
            return Penalty(l1, l2)
        return Penalty(
            l1, l2, np.append(data.bounds[0], -np.inf), np.append(data.bounds[1], np.inf)
        )

    def _exclusions(self) -> Iterator[np.ndarray]:
        """Masks of the features whose coefficients must be zero."""
        if self.data.penalty_weights is not None:
            yield self.data.penalty_weights == np.inf
        if self.deviations is not None:
            yield self.deviations == 0
        if self.data.bounds is not None:
            yield self.data.bounds[0] == self.data.bounds[1]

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
        data = self.data
        penalties = np.asarray(data.strength(largest_C))
        for factors in (data.penalty_weights, self.deviations):
            penalties = penalties if factors is None else penalties * factors
        for excluded in self._exclusions():
            penalties = np.where(excluded, np.inf, penalties)
        check_tiny_columns(data.X, data.feature_names, penalties)

    def solver(self) -> Solver:
        """A new one, at the null model."""
        assert self.problem is not None
        if self.groups is None:
            return Solver(self.problem, self.data.options)
        return GroupSolver(self.problem, self.groups, self.data.options)

    def unpenalised_features(self) -> np.ndarray:
        """Those that are in every model."""
        assert self.problem is not None
        return np.flatnonzero(self.problem.penalty.l1[:-1] == 0)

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
        penalty = self.problem.penalty
        factors = np.where(penalty.l1 > 0, self.data.weight_unit / penalty.l1, 0)
        return penalty.outward_slopes(gradient).max(axis=-2) * factors

    def deviations_of(self, features: np.ndarray) -> np.ndarray:
        """The weighted standard deviations of these increasing features."""
        data, features = self.data, features.astype(np.int64)
        if self.deviations is not None:
            return self.deviations[features]
        if not len(features):
            return np.zeros(0)
        columns = VariableSet(self._design, 1, features)  # A fit has them at hand.
        shares = data.sample_weight[None] / data.sample_weight.sum()
        squares = columns.weigh(shares)[0]
        values = np.sqrt(np.maximum(squares - columns.correlate(shares) ** 2, 0))
        inexact = np.flatnonzero(values**2 <= 1e-6 * squares)  # A large mean has cost digits.
        if len(inexact):
            values[inexact] = means_and_deviations(data.X[:, features[inexact]], shares[0])[1]
        return values

    def for_solver(self, coef: sp.csr_array) -> sp.csr_array:
        """A model of all the classes, without the rows of those that have no weight."""
        return coef if self.present.all() else coef[np.flatnonzero(self.present)]

    def for_all_classes(self, coef: sp.csr_array) -> sp.csr_array:
        """The solver's models, one below another, with a row for each class that has no weight."""
        present, offset = self.present, self.data.offset
        if present.all():
            return coef
        n_models, gap = coef.shape[0] // present.sum(), _ABSENT_GAP
        if offset is not None:
            gap += np.ptp(np.append(offset, 0))
        mixing = np.where(present[:, None], np.eye(len(present))[:, present], 1 / present.sum())
        intercepts = np.zeros((len(present), 1)) - gap * ~present[:, None]
        if len(present) == 2:
            mixing, intercepts = np.diff(mixing, axis=0), np.diff(intercepts, axis=0)
        last = sp.eye_array(1, coef.shape[1], k=coef.shape[1] - 1)
        mixed = sp.kron(sp.eye_array(n_models), mixing, format="csr") @ coef
        mixed = sp.csr_array(mixed + sp.kron(np.tile(intercepts, (n_models, 1)), last, "csr"))
        mixed.eliminate_zeros()
        mixed.sort_indices()
        return mixed
