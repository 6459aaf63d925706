"""What the stopping rule needs beside the gap: the measure's scale, rounding, and separation."""

import numpy as np

from .._newton.step import ROUNDING, Step
from .._problem.iterate import Iterate, Problem, Restriction
from .._problem.optimality import scan

# Along a direction that separates the classes, a Newton step adds about 1 to the margins. Half of
# that tells such a step from one near an optimum.
_RUNAWAY_RISE = 0.5


def allowed_share(tol: float) -> float:
    """The share of the objective that a gap may be, for an error of ``tol`` times the optimum."""
    return max(tol / (1 + tol), 10 * ROUNDING)


def references(problem: Problem, strengths: np.ndarray) -> np.ndarray:
    """What the paper's measure divides the violation by, at each strength.

    That is the null model's violation, times the smallest class's share of the weight. It is zero
    where the null model is optimal, or would be but for rounding.
    """
    share = problem.loss.totals.min() / problem.loss.totals.sum()
    if len(strengths) == 1:  # A single fit of very wide data would notice the arrays below.
        gradient, strength = problem.null_gradient, strengths[0] * (1 + 1e-12)
        *_, violation = scan(
            gradient=gradient,
            coef=np.zeros(gradient.shape),
            penalty=problem.penalty,
            strength=strength,
            near=1.0,
        )
        return np.array([violation * share])
    slopes, l1 = problem.penalty.outward_slopes(problem.null_gradient), problem.penalty.l1
    free = slopes > strengths.min() * l1
    slopes, l1 = slopes[free], np.broadcast_to(l1, free.shape)[free]
    order = strengths.argsort()
    # Each variable is free at so many of the smallest strengths.
    counts = strengths[order].searchsorted(slopes * (1 - 1e-12) / l1)
    slope_sums, l1_sums = (
        np.bincount(counts, terms, len(order) + 1)[:0:-1].cumsum()[::-1] for terms in (slopes, l1)
    )
    violations = np.empty(len(order))
    violations[order] = slope_sums - strengths[order] * l1_sums
    return violations * share


def without_rounding(iterate: Iterate, problem: Restriction) -> Restriction:
    """``problem`` with each violation cut by as much as rounding can explain."""
    point, (variable_set, coef, gradient, penalty) = iterate.point, problem
    # A score is only as exact as the terms that it sums, which can be far larger than it is.
    terms = np.sqrt(variable_set.leverage(coef**-2.0))
    errors = np.abs(point.residual) + point.curvature * (np.abs(point.scores) + terms)
    rounding = 4 * np.finfo(float).eps * variable_set.weigh(errors)[1]
    slope = gradient + penalty.l2 * coef + penalty.l1 * np.sign(coef)
    cut = np.copysign(np.minimum(problem.violations(), rounding), slope)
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
