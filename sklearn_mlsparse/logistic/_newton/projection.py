"""Projecting a dual point on its constraints, where scaling it would cost too much.

Iterations leave the largest violation tens of times above the usual one: in a column with many
entries, or in two that nearly copy one another. Scaling the dual point costs every variable that
worst excess. A projection moves only the constraints that are violated. It is a lasso with the
Newton model's own Hessian, started from zero, so whatever minimises the model can find it.
"""

import numpy as np

from .._problem.iterate import Restriction
from .._problem.penalty import Penalty


def gap_after_projection(problem: Restriction) -> float:
    """About what a projection leaves: each coefficient's size times its own violation."""
    penalised = ~problem.penalty.unpenalised()
    return float(np.abs(problem.coef) @ (problem.violations() * penalised))


def projection_problem(problem: Restriction, goal: float) -> Restriction:
    """The lasso whose solution, as a further step, brings the dual point within its constraints.

    ``problem`` has the gradient at that point. Half of what the projection would leave of the
    ``goal`` is spent on widening the constraints, so that only the worst violators move.
    """
    variable_set, coef, gradient, penalty = problem
    limits, zeros = penalty.l1 + penalty.l2 * np.abs(coef), np.zeros(len(coef))
    spare, cost_of_scaling = (goal - gap_after_projection(problem)) / 2, limits @ np.abs(coef)
    limits *= 1 + (spare / cost_of_scaling if cost_of_scaling > spare else 1)
    inside = gradient * ~penalty.is_blocked(coef, gradient)
    return Restriction(variable_set, zeros, inside, Penalty(limits, zeros))
