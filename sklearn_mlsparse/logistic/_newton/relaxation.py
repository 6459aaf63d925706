"""newGLMNET: a proximal Newton step on a set of variables, with a line search."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._design.variable_set import VariableSet
from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate, Restriction
from .._problem.loss import Loss
from .._problem.point import Point
from .hessian import GramHessian
from .line_search import backtrack, stretch
from .minimiser import DescentMinimiser
from .policy import NewtonPolicy, pass_cost
from .proof import Proof, may_prove
from .step import Minimiser, Step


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
    """``choose`` gives the minimiser for a subproblem at a point, and is told whether that is a
    check's. ``policy`` learns from each step how far the model can be trusted."""

    def __init__(
        self,
        iterate: Iterate,
        choose: Callable[[VariableSet, Point, bool], Minimiser],
        policy: NewtonPolicy,
        random: np.random.Generator,
    ) -> None:
        self._iterate, self._choose, self._policy, self._random = iterate, choose, policy, random

    def relax(self, problem: Restriction, rough: bool = False) -> float:
        """Minimise the quadratic model, search along the step, and return the decrease."""
        return self.take(self.find_step(problem, rough=rough))

    def find_step(
        self, problem: Restriction, *, rough: bool = False, goal: float | None = None
    ) -> Step:
        """Minimise the quadratic model at the iterate.

        Given a ``goal`` for the duality gap, the model is not damped. The step then comes with a
        dual point, unless it gains too much for any to pass.
        """
        whole, point, variables = self._iterate.problem, self._iterate.point, problem.variable_set
        if not len(variables):
            return Step(problem, problem.coef, np.zeros(point.scores.shape), 0.0, point.residual)
        if goal is None and (damping := self._policy.damping()) > 0:
            point = whole.loss.damped(point, damping)
        else:
            point = _with_some_curvature(whole.loss, point)
        minimiser = self._choose(variables, point, goal is not None)
        coef, gain = minimiser.minimise(problem, rough, goal is not None)
        step = Step(problem, coef, variables.scores(coef - problem.coef), gain)
        if goal is None or not may_prove(gain, goal):
            return step

        def by_matrix(passes: float) -> Minimiser | None:
            return self.by_matrix(variables, point, passes * pass_cost(variables), checking=True)

        proof = Proof(whole, point, goal, minimiser, by_matrix)
        step = proof.complete(step)
        if proof.stalled:
            self._policy.give_up_shortcuts()
        return step

    def by_matrix(
        self, variables: VariableSet, point: Point, cost: float, checking: bool
    ) -> Minimiser | None:
        """Descent on a Hessian matrix, if that takes less than the ``cost`` of another method."""
        whole, plan = self._iterate.problem, self._policy.gram_plan(variables, cost, checking)
        if plan is None:
            return None
        loss, centred, random = whole.loss, whole.free_intercept, self._random
        form = partial(GramHessian, variables, loss, centred=centred, plan=plan, random=random)
        return DescentMinimiser(form, point, self._policy, random)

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
