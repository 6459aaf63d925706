"""newGLMNET: a proximal Newton step on a set of variables, with a line search."""

from collections.abc import Callable

import numpy as np

from .._problem.iterate import Iterate, Restriction
from .._problem.point import Point
from .line_search import backtrack, stretch
from .policy import HIGHEST_CAUTION, NewtonPolicy
from .step import ROUNDING, Accuracy, Minimiser, Step


class NewtonRelaxation:
    """The method alone. ``minimiser`` chooses how each subproblem is solved, and ``policy`` learns
    from each step how far the model can be trusted."""

    def __init__(
        self, iterate: Iterate, minimiser: Callable[[Restriction], Minimiser], policy: NewtonPolicy
    ) -> None:
        self._iterate, self._minimiser, self._policy = iterate, minimiser, policy

    def relax(self, problem: Restriction, rough: bool = False) -> float:
        """Minimise the quadratic model, search along the step, and return the decrease."""
        point, caution = self._iterate.point, self._policy.caution()
        if caution > 0:
            point = self._iterate.problem.loss.cautious(point, caution)
        gain = self.take(self.find_step(problem, point, Accuracy(rough)))
        if gain > 0 or caution == HIGHEST_CAUTION:
            return gain
        # A large offset can leave samples so wrong that they have no curvature, and so no step.
        point = self._iterate.problem.loss.cautious(self._iterate.point, HIGHEST_CAUTION)
        problem = self._iterate.restrict(problem.variable_set)  # A step without gain may be taken.
        return self.take(self.find_step(problem, point, Accuracy(rough)))

    def find_step(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """Minimise the quadratic model that has the Hessian at ``point``."""
        if not len(problem.variable_set):
            return Step(problem, problem.coef, np.zeros(point.scores.shape), 0.0)
        return self._minimiser(problem).minimise(problem, point, accuracy)

    def take(self, step: Step) -> float:
        """Move along ``step`` as far as Armijo's rule allows, and return the decrease."""
        iterate, problem = self._iterate, step.problem
        if (step.coef == problem.coef).all():
            return 0.0
        before, trial = iterate.objective(), backtrack(iterate, step)
        if trial is None:
            self._policy.give_up_shortcuts()
            return 0.0
        visible = step.gain > 100 * ROUNDING * before
        self._policy.record_step(trial, step.gain, visible)
        coef, point = stretch(iterate.problem, problem.penalty, trial)
        iterate.move(problem.variable_set.labels, coef, point)
        return before - iterate.objective()
