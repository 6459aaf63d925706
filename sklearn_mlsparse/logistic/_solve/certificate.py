"""A proof of how far an iterate is from the optimum: the duality gap.

A dual point is a residual ``r``, by output and sample, that comes from probabilities and whose
product with each column is no larger than that column's penalty allows. Any such ``r`` gives a
lower bound on the optimum. The iterate's own residual, scaled down until it qualifies, gives a gap
that is linear in the violations, where the true error is quadratic in them. Correcting it by a
Newton step first removes the violations, and the gap is then about the true error.

Nothing here needs a Hessian matrix but on the unpenalised columns.
"""

from functools import cached_property

import numpy as np

from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate
from .._problem.unpenalised import UnpenalisedColumns


class Certificate:
    """Bounds the error of an iterate, at the strength that it has now."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._lower_bound = -np.inf

    @cached_property
    def _unpenalised(self) -> UnpenalisedColumns:
        problem = self._iterate.problem
        if self._iterate.strength:
            return problem.unpenalised_columns
        features = np.flatnonzero(problem.penalty.included())
        return UnpenalisedColumns.of(problem.design, problem.loss, features)

    def _pressed(self) -> np.ndarray:
        iterate, features = self._iterate, self._unpenalised.features
        return iterate.problem.penalty.select(features).bound_sides(iterate.coef[:, features])

    def has_unpenalised_features(self) -> bool:
        """Whether more than an intercept is unpenalised, so that there may be no optimum."""
        features, _, _, complete = self._unpenalised
        return not complete or bool((features < self._iterate.problem.design.n_features).any())

    def error_bound(self) -> float:
        """The objective less the best dual value so far, with an allowance for rounding."""
        return max(self._iterate.objective() - self._lower_bound, 0) + self._iterate.rounding()

    def plain_gap(self, labels: np.ndarray | None = None) -> float:
        """The least gap that needs no further pass over ``X``: at an earlier dual point, or at the
        iterate's own residual if the unpenalised variables are at their optimum.

        ``labels`` spare a scan of the gradient. They must hold the support and the free set.
        """
        iterate, residual = self._iterate, self._iterate.point.residual
        gap = iterate.objective() - self._lower_bound
        is_dual = not self._unpenalised.excess(iterate.point, residual, self._pressed()).any()
        if self._unpenalised.complete and is_dual:
            return min(gap, self._scaled_gap(residual, iterate.gradient(), True, labels))
        return gap

    def gap_at(self, residual: np.ndarray) -> float:
        """The gap at a dual point made from any ``residual``, in one pass over ``X``.

        If it cannot be made orthogonal to the unpenalised columns, the result is an estimate that
        overlooks those columns, and ``error_bound`` does not change.
        """
        loss, point = self._iterate.problem.loss, self._iterate.point
        residual = loss.nearest_dual(residual)
        projected = self._unpenalised.project(loss, point, residual, self._pressed())
        proven = projected is not None and self._unpenalised.complete
        residual = residual if projected is None else projected
        return self._scaled_gap(residual, self._iterate.problem.design.correlate(residual), proven)

    def _scaled_gap(
        self,
        residual: np.ndarray,
        gradient: np.ndarray,
        proven: bool,
        labels: np.ndarray | None = None,
    ) -> float:
        """The gap where ``residual`` is scaled to fit the penalised features' constraints."""
        iterate, problem, point = self._iterate, self._iterate.problem, self._iterate.point
        if labels is None:
            labels = problem.penalty.scan(iterate.coef, gradient, iterate.strength, 1.0)[0]
        penalty = problem.penalty_on(labels, iterate.strength)
        coef, gradient = iterate.coef.ravel()[labels], gradient.ravel()[labels]
        scale, penalty_gap = penalty.dual_scale(coef, gradient, point.value)
        residual = scale * residual
        loss_gap = point.value + problem.loss.conjugate(residual) - np.vdot(residual, point.scores)
        gap = max(float(loss_gap), 0) + penalty_gap
        if proven and gap < np.inf:
            # The bound may outlive the iterate, so it must not hold that iterate's rounding.
            drift = np.vdot(residual, problem.own_scores(point)) - scale * (coef @ gradient)
            objective, terms = iterate.objective(), np.vdot(abs(residual), abs(point.scores))
            rounding = max(drift, 0) + 2 * ROUNDING * (objective + terms)
            self._lower_bound = max(self._lower_bound, objective - gap - rounding)
        return gap
