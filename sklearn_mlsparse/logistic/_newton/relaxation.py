"""newGLMNET: a proximal Newton step on a set of variables, with a line search."""

from collections.abc import Callable

import numpy as np

from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate, Restriction
from .._problem.loss import Loss
from .._problem.point import Point
from .line_search import backtrack, stretch
from .policy import NewtonPolicy
from .step import Accuracy, Minimiser, Step


def _with_some_curvature(loss: Loss, point: Point) -> Point:
    """``point``, in which no sample's curvature is lost in rounding beside its residual.

    A large offset can leave samples so wrong that their loss is linear, and a model of it has no
    minimiser. They get the curvature of the worst margin that still has some.
    """
    shortfall = np.log(ROUNDING) - loss.margins(point.scores).min(axis=0)
    if not shortfall.max() > 0:
        return point
    raised = loss.at(loss.raise_margins(point.scores, np.maximum(shortfall, 0)))
    return point._replace(curvature=raised.curvature, probability=raised.probability)


class NewtonRelaxation:
    """The method alone. ``minimiser`` chooses how each subproblem is solved, and ``policy`` learns
    from each step how far the model can be trusted."""

    def __init__(
        self,
        iterate: Iterate,
        minimiser: Callable[[Restriction, Accuracy], Minimiser],
        policy: NewtonPolicy,
    ) -> None:
        self._iterate, self._minimiser, self._policy = iterate, minimiser, policy

    def relax(self, problem: Restriction, rough: bool = False) -> float:
        """Minimise the quadratic model, search along the step, and return the decrease."""
        return self.take(self.find_step(problem, Accuracy(rough), self._policy.caution()))

    def find_step(self, problem: Restriction, accuracy: Accuracy, caution: float = 0.0) -> Step:
        """Minimise the quadratic model at the iterate. See ``BinaryLoss.cautious``."""
        loss, point = self._iterate.problem.loss, self._iterate.point
        if not len(problem.variable_set):
            return Step(problem, problem.coef, np.zeros(point.scores.shape), 0.0)
        point = loss.cautious(point, caution) if caution > 0 else _with_some_curvature(loss, point)
        return self._minimiser(problem, accuracy).minimise(problem, point, accuracy)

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
