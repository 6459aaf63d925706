"""From checked data to the problem that the solver takes, and from its models back again."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from ..._runtime.arithmetic import solver_arithmetic
from .._design.matrix import Design
from .._problem.iterate import Problem
from .._problem.loss import MultinomialLoss, log_loss
from .._problem.penalty import Penalty
from .columns import LARGEST_ENTRY, check_entries, check_tiny_columns, means_and_deviations
from .training_data import TrainingData

# The intercept of a class without weight. It must lie below the other classes' scores, which have
# no lower bound: they can all fall together. A score this low has no digit left after the point, so
# no usable model reaches it. It is finite, so that log probabilities are.
_ABSENT_INTERCEPT = -1e16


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
        self.data, self.present = data, data.present_classes()
        self.deviations = None
        if data.standardize:
            self.deviations = means_and_deviations(data.X, data.sample_weight)[1]
        self.problem = self._pose(design, l1_ratio) if self.present.sum() > 1 else None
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
        penalty = self.problem.penalty
        factors = np.where(penalty.l1 > 0, self.data.weight_unit / penalty.l1, 0)
        return penalty.outward_slopes(gradient).max(axis=-2) * factors

    def for_solver(self, coef: sp.csr_array) -> sp.csr_array:
        """A model of all the classes, without the rows of those that have no weight."""
        return coef if self.present.all() else coef[np.flatnonzero(self.present)]

    def for_all_classes(self, coef: sp.csr_array) -> sp.csr_array:
        """The solver's models, one below another, with a row for each class that has no weight."""
        if self.present.all():
            return coef
        n_models = coef.shape[0] // self.present.sum()
        intercepts = np.tile(np.where(self.present, 0, _ABSENT_INTERCEPT), (n_models, 1))
        rows = np.flatnonzero(np.tile(self.present, n_models))
        if len(self.present) == 2:  # The solver had one class, and so has no coefficients.
            intercepts, rows = np.diff(intercepts), np.arange(n_models)
        entries, absent = coef.tocoo(), np.flatnonzero(intercepts)
        rows = np.append(rows[entries.row], absent)
        columns = np.append(entries.col, np.full(len(absent), coef.shape[1] - 1))
        values = np.append(entries.data, intercepts.ravel()[absent])
        return sp.csr_array((values, (rows, columns)), shape=(intercepts.size, coef.shape[1]))
