"""The searches along a line that follow a Newton step. Neither needs a pass over ``X``."""

from typing import NamedTuple

import numpy as np

from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate, Problem
from .._problem.penalty import Penalty
from .._problem.point import SUFFICIENT_DECREASE, Point
from .step import Step


class Trial(NamedTuple):
    """A model on the line."""

    coef: np.ndarray
    point: Point
    length: float  # As a share of the full step.
    gain: float  # The objective's decrease.


def backtrack(iterate: Iterate, step: Step) -> Trial | None:
    """The longest of the step's halvings that meets Armijo's rule, or None if none that can
    change a probability does."""
    problem, penalty, before = step.problem, step.problem.penalty, iterate.objective()
    direction, coef = step.coef - problem.coef, step.coef
    paid = penalty.value(coef)
    promised = min(problem.gradient @ direction + paid + iterate.point.value - before, 0)
    length = 1.0
    while True:
        if length < 1:
            coef = penalty.clip(problem.coef + length * direction)
            paid = penalty.value(coef)
        point = iterate.problem.loss.at(iterate.point.scores + length * step.scores)
        gain = before - point.value - paid
        if gain + 4 * ROUNDING * before >= -SUFFICIENT_DECREASE * length * promised:
            return Trial(coef, point, length, gain)
        length /= 2
        if not ROUNDING < length * np.abs(step.scores).max() < np.inf:
            return None


def stretch(problem: Problem, penalty: Penalty, trial: Trial) -> tuple[np.ndarray, Point]:
    """Scale all the coefficients by one factor, while that gains much beside the step before it.

    Where the classes are nearly separable, Newton's method grows the margins only slowly.
    """
    coef, point = trial.coef, trial.point
    l1_term, l2_term = penalty.terms(coef)
    for _ in range(3):
        scores = problem.own_scores(point)
        slope = np.vdot(point.residual, scores) + l1_term + 2 * l2_term
        curvature = problem.loss.curvature_along(point, scores) + 2 * l2_term
        if not slope**2 > max(trial.gain / 20, 1e-6 * (point.value + l1_term)) * curvature:
            break
        factor = min(max(1 - slope / curvature, 0.5), 2)
        if penalty.bounds():
            room = penalty.room(coef).min()
            if room == 1:  # Scaling down would take coefficients off their bounds.
                break
            factor = min(factor, room)
        scaled = problem.point_at(factor * scores)
        if not scaled.value + (factor - 1) * l1_term + (factor**2 - 1) * l2_term < point.value:
            break
        coef, point = penalty.clip(coef * factor), scaled
        l1_term, l2_term = l1_term * factor, l2_term * factor**2
    return coef, point
