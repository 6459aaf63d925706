"""A Newton step whose dual point proves the tolerance.

The residual that the quadratic model predicts after a step is a dual point. Its duality gap is
small only if the *largest* violation of optimality in that model is, which asks for far more
accuracy than a step needs. Two iterations supply it, by any ``Minimiser``.

*Refinement* minimises the model again, from its exact gradient, so that no shortcut in the
minimiser's Hessian limits the result. *Projection* takes over once the usual violation is small
enough. It moves the dual point alone, by the least that brings it within its constraints. That is
a lasso with the same Hessian, started from zero, in which only the worst violators move.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._design.costs import LARGEST_ARRAY
from .._problem.iterate import Problem, Restriction
from .._problem.point import Point
from .._problem.unpenalised import UnpenalisedColumns
from .step import Minimiser, Step, Test

# The share of the gap that a projection spends on aiming inside the constraints, so that it need
# not converge to meet them. More ends it sooner, and makes it wait for a better refinement.
_INSIDE = 0.25
_PATIENCE = 4  # An iteration has stalled if so many turns have not halved its gap.


def may_prove(gain: float, goal: float) -> bool:
    """Whether a step that gains so much is worth making exact, for a gap of ``goal``. After a
    longer one, the quadratic model would be wrong by more than that."""
    return gain <= 2 * goal


def _has_stalled(gaps: list[float]) -> bool:
    return len(gaps) > _PATIENCE and not min(gaps) < min(gaps[:-_PATIENCE]) / 2


class _State(NamedTuple):
    """Where a step has led."""

    rest: Restriction  # The model from there on. Its gradient is that of ``residual``.
    scores: np.ndarray  # What the step has added to them.
    residual: np.ndarray
    clipped: bool = False  # Whether the last move took some probability out of its range.


class Proof:
    """Makes a step at ``point`` so exact that its gap in the quadratic model is at most ``goal``.

    ``by_matrix`` gives a minimiser on a Hessian matrix, if that costs less than so many passes.
    """

    def __init__(
        self,
        whole: Problem,
        point: Point,
        goal: float,
        minimiser: Minimiser,
        by_matrix: Callable[[float], Minimiser | None],
    ) -> None:
        self._loss, self._point, self._goal = whole.loss, point, goal
        self._minimiser, self._by_matrix, self._intercepts = minimiser, by_matrix, None
        if whole.free_intercept:
            last = np.array([whole.design.n_features])
            self._intercepts = UnpenalisedColumns.of(whole.design, whole.loss, last)
        self.stalled = False  # Whether even a matrix could not reach the goal.

    def complete(self, step: Step) -> Step:
        """The best step found from ``step``, with the last dual point."""
        problem, point, goal = step.problem, self._point, self._goal
        state = _State(problem, np.zeros(step.scores.shape), point.residual)
        state = self._moved(state, step.coef, point, step.scores)
        step, threshold = step._replace(gain=-np.inf), (1 - _INSIDE) * goal
        gaps, resume = list[float](), True
        while True:
            rest = state.rest
            gain = problem.linear_gain(rest.coef)
            gain -= self._loss.curvature_along(point, state.scores) / 2
            if not gain <= step.gain:
                step = Step(problem, rest.coef, state.scores, gain)
            gap, usual = self._gap(rest), rest.gap_after_projection()
            if gap <= goal or not may_prove(step.gain, goal):
                return step._replace(dual=state.residual)
            if usual <= threshold:
                if (projected := self._project(state)) is not None:
                    return step._replace(dual=projected)
                threshold, resume = usual / 4, False
            gaps.append(min(gap, usual))
            is_matrix = self._minimiser.is_matrix
            if not is_matrix and (matrix := self._by_matrix(self._minimiser.passes)):
                self._minimiser, gaps, resume = matrix, [], False
            elif _has_stalled(gaps) and (is_matrix or len(rest.coef) ** 2 > LARGEST_ARRAY):
                self.stalled = is_matrix
                return step._replace(dual=state.residual)

            def suffices(coef: np.ndarray, gradient: np.ndarray, most: float = threshold) -> bool:
                return problem._replace(coef=coef, gradient=gradient).gap_after_projection() <= most

            state, resume = self._turn(state, resume, suffices), True

    def _project(self, state: _State) -> np.ndarray | None:
        """A dual point near that of ``state`` whose gap meets the goal, or None."""
        rest, goal = state.rest, self._goal
        # An iteration leaves each violation in proportion to the root of its curvature.
        lasso = rest.projection(_INSIDE * goal, np.sqrt(self._minimiser.diagonal))
        ignored = rest.gradient - lasso.gradient

        def gap(coef: np.ndarray, gradient: np.ndarray, feasible: bool = False) -> float:
            end = rest._replace(gradient=gradient + ignored)
            distance = coef @ (gradient - lasso.gradient) / 2
            return self._gap(end.without_excess() if feasible else end) + float(distance)

        state, excesses = _State(lasso, state.scores, state.residual), list[float]()
        while not _has_stalled(excesses):
            state = self._turn(state, bool(excesses), lambda *end: gap(*end) <= goal)
            _, coef, gradient, _ = state.rest
            if gap(coef, gradient) <= goal:
                return state.residual
            if not gap(coef, gradient, feasible=True) <= goal:
                break
            excesses.append(state.rest.violations().sum())
        return None

    def _turn(self, state: _State, resume: bool, suffices: Test) -> _State:
        """Some more iterations.

        The linear model can take a confident sample's probability below zero. It is clipped, and
        the iteration would push on it in vain. So after a poor turn the Hessian is made again, from
        the dual point's own probabilities.
        """
        minimiser = self._minimiser
        moved = self._moved(state, minimiser.advance(state.rest, resume, suffices), minimiser.point)
        before, after = (each.rest.violations().max() for each in (state, moved))
        if moved.clipped and after > before / 2:
            residual = self._loss.nearest_dual(moved.residual)
            minimiser.reweigh(self._loss.dual_point(self._point, residual))
        return moved

    def _gap(self, rest: Restriction) -> float:
        return rest.penalty.gap(rest.coef, rest.gradient, self._point.value)

    def _moved(
        self, state: _State, coef: np.ndarray, point: Point, scores: np.ndarray | None = None
    ) -> _State:
        """Go on to ``coef``, and then to the best free intercepts.

        Any curvatures give a valid dual point. It moves by those of ``point``, for which the
        minimiser's step is the most exact.
        """
        loss, (variables, start, gradient, penalty) = self._loss, state.rest
        scores = variables.scores(coef - start) if scores is None else scores
        predicted = state.residual + loss.hessian_product(point, scores)
        residual = loss.nearest_dual(predicted)
        clipped = bool((predicted * state.residual < 0).any())
        if self._intercepts is not None:
            shift = self._intercepts.newton_step(loss, point, residual)
            coef, scores = coef.copy(), scores + shift
            coef[variables.which < 0] += shift[:, 0]
            residual += loss.hessian_product(point, np.broadcast_to(shift, scores.shape))
        gradient = gradient + variables.correlate(residual - state.residual)
        rest = Restriction(variables, coef, gradient, penalty)
        return _State(rest, state.scores + scores, residual, clipped)
