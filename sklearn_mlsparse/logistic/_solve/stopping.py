"""What the stopping rule needs beside the gap: the measure's scale, rounding, and separation."""

import numpy as np

from .._newton.step import Step
from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate, Problem, Restriction

# Along a direction that separates the classes, a Newton step adds about 1 to the margins. Half of
# that tells such a step from one near an optimum.
_RUNAWAY_RISE = 0.5


def references(problem: Problem, strengths: np.ndarray) -> np.ndarray:
    """What the paper's measure divides the violation by, at each strength.

    That is the null model's violation, times the smallest class's share of the weight. It is zero
    where the null model is optimal, or would be but for rounding.
    """
    violations = problem.penalty.violations_at_zero(problem.null_gradient, strengths)
    return violations * (problem.loss.totals.min() / problem.loss.totals.sum())


def without_rounding(iterate: Iterate, problem: Restriction) -> Restriction:
    """``problem`` with each violation cut by as much as rounding can explain."""
    point, (variable_set, coef, gradient, penalty) = iterate.point, problem
    # A score is only as exact as the terms that it sums, which can be far larger than it is.
    terms = np.sqrt(variable_set.leverage(coef**-2.0))
    errors = np.abs(point.residual) + point.curvature * (np.abs(point.scores) + terms)
    rounding = ROUNDING * variable_set.weigh(errors)[1]
    cut = np.copysign(np.minimum(problem.violations(), rounding), penalty.slopes(coef, gradient))
    return problem._replace(gradient=gradient - cut)


def runs_away(iterate: Iterate, step: Step) -> bool:
    """Whether the step would raise some sample's margin as a step without end does.

    Either unpenalised features separate that sample, or it holds an extreme entry of some feature,
    whose curvature hides any gain until the margin is large.
    """
    rises = iterate.problem.loss.margins(step.scores)
    return bool(((rises > _RUNAWAY_RISE) & (iterate.point.curvature > 0)).any())


def separates(iterate: Iterate, problem: Restriction, direction: np.ndarray) -> bool:
    """Whether the unpenalised and unbounded part of ``direction`` separates the classes.

    Along such a direction no margin falls and some rise.
    """
    loss, penalty = iterate.problem.loss, problem.penalty
    unpenalised = penalty.unpenalised() & (penalty.room(direction) == np.inf)
    if not (unpenalised & (problem.variable_set.which >= 0)).any():
        return False
    margins = loss.margins(problem.variable_set.scores(direction * unpenalised))[
        :, loss.sample_weight > 0
    ]
    return bool(margins.max() > _RUNAWAY_RISE and margins.min() >= -1e-9 * margins.max())


def has_no_optimum(iterate: Iterate, step: Step) -> bool:
    """Whether the model or the step shows a direction in which the objective falls for ever."""
    start = step.problem.coef
    return any(separates(iterate, step.problem, way) for way in (start, step.coef - start))
