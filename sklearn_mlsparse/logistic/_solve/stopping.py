"""What the stopping rule asks beyond the subgradient: rounding, and runaway samples."""

import numpy as np

from .._newton.step import Step
from .._problem.iterate import Iterate, Restriction

_TRUSTED_RISE = 0.5


def rounding_error(iterate: Iterate, problem: Restriction) -> float:
    """How much of the subgradient's 1-norm on ``problem`` may be due to rounding."""
    point = iterate.point
    sizes = np.abs(point.scores) + np.abs(iterate.coef[:, -1:])  # Large means cancel in a score.
    errors = np.abs(point.residual) + point.curvature * sizes
    return float(4 * np.finfo(float).eps * problem.variable_set.weigh(errors)[1].sum())


def runs_away(iterate: Iterate, step: Step) -> bool:
    """Whether the step would much lower some sample's curvature, on which its length relied.

    The Newton decrement estimates the error only if not. One extreme entry can hold all the
    curvature of its column, and hide any gain until that sample's margin is large.
    """
    rises = iterate.problem.loss.margins(step.scores)
    return bool(((rises > _TRUSTED_RISE) & (iterate.point.curvature > 0)).any())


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
    return bool(margins.max() > _TRUSTED_RISE and margins.min() >= -1e-9 * margins.max())


def has_no_optimum(iterate: Iterate, step: Step) -> bool:
    """Whether the model or the step shows a direction in which the objective falls for ever."""
    start = step.problem.coef
    return any(separates(iterate, step.problem, way) for way in (start, step.coef - start))
