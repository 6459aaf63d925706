"""The Newton subproblem by coordinate descent, on a Hessian matrix or on the columns of ``X``."""

import numpy as np

from .._design.variable_set import VariableSet
from .._problem.accuracy import MAX_ITERATIONS, ROUNDING
from .._problem.iterate import Iterate, Restriction
from .._problem.point import Point
from .hessian import ColumnHessian, GramHessian, Hessian, without_confident_samples
from .policy import GramPlan, NewtonPolicy
from .projection import gap_after_projection, projection_problem
from .quadratic import Momentum, Quadratic
from .step import FORCING, STEP_PASSES, Accuracy, Step

# How far one variable, moving alone, may change a score. Less saves halvings, and slows good steps.
_LARGEST_SCORE_CHANGE = 2.0


def flat_damping(problem: Restriction, curvature: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Damping for variables with next to no curvature, given their columns' ``largest`` entries.

    A rare feature whose samples are all confident is one. Its step would be wild, and the line
    search would shorten every other variable's with it.
    """
    radius = np.maximum(_LARGEST_SCORE_CHANGE / largest, np.abs(problem.coef) / 2)
    return np.maximum(problem.violations() / radius - curvature, 0)


def _damp_flat_variables(hessian: Hessian, problem: Restriction) -> None:
    if hessian.extent is not None:
        hessian.add_damping(flat_damping(problem, *hessian.extent))


class DescentMinimiser:
    """Forms the Hessian that ``policy`` asks for, and runs coordinate descent on its model."""

    def __init__(self, iterate: Iterate, policy: NewtonPolicy, random: np.random.Generator) -> None:
        self._iterate, self._policy, self._random = iterate, policy, random
        self._centred = iterate.problem.free_intercept

    def minimise(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """See ``Minimiser``."""
        hessian = self._hessian(problem.variable_set, point, accuracy.gap is not None)
        _damp_flat_variables(hessian, problem)
        model, by_columns = self._model(problem, hessian), isinstance(hessian, ColumnHessian)
        if accuracy.gap is not None:
            self._descend(model, FORCING, STEP_PASSES)
        elif accuracy.rough and by_columns:
            self._descend(model, FORCING, 1)
        else:
            settled = self._descend(model, FORCING, MAX_ITERATIONS)
            if by_columns:
                self._policy.record_passes(model.passes * (1 if settled else 10))
        coef = model.solution()
        step = Step(problem, coef, problem.variable_set.scores(coef - problem.coef), model.gain)
        return step if accuracy.gap is None else self._refine(step, hessian, point, accuracy)

    def _refine(self, step: Step, hessian: Hessian, point: Point, accuracy: Accuracy) -> Step:
        """Go on from ``step`` until its dual point leaves a gap of at most ``accuracy.gap``.

        This is iterative refinement: each turn descends on ``hessian``, with all of its shortcuts,
        from the exact gradient at the dual point. Any curvatures give a valid dual point, so the
        turns move it by those that ``hessian`` was made from.

        It ends early once the step gains too much for any gap to pass. Descent on the columns gives
        way to a matrix once it has cost as much as one. Where that is not left to try, it ends when
        four turns no longer halve the gap.
        """
        loss, policy, problem = self._iterate.problem.loss, self._policy, step.problem
        variable_set, start, _, penalty = problem
        coef, scores, goal = step.coef, step.scores, accuracy.gap or 0.0
        change = loss.hessian_product(point, scores)
        weighted = point  # Has the curvature with which further steps change the dual point.
        # ``counted`` is the part of ``change`` that ``gradient`` already includes.
        gradient, counted = problem.gradient, np.zeros_like(change)
        gaps, spent, momentum, best = [np.inf] * 4, 0.0, Momentum(), step._replace(gain=-np.inf)
        while True:
            gain = penalty.value(start) - penalty.value(coef) - problem.gradient @ (coef - start)
            gain -= loss.curvature_along(point, scores) / 2
            if not gain <= best.gain:
                best = Step(problem, coef, scores, float(gain))
            step = best._replace(residual_change=change)
            if not accuracy.may_prove(step.gain):
                return step
            if weighted is not point:  # A heavy weight can push a probability out of range.
                residual = point.residual + change
                change = change + (loss.nearest_dual(residual) - residual)
                step = step._replace(residual_change=change)
            # With a sampled matrix most rows do not change, and a pass by rows skips those.
            gradient, counted = gradient + variable_set.correlate(change - counted), change
            rest = problem._replace(coef=coef, gradient=gradient)
            gaps.append(gap := penalty.gap(coef, gradient, point.value))
            if gap <= goal:
                return step
            forcing = min((goal / gap) ** 2, FORCING)  # A gain is quadratic in the violations.
            slow = not gap < gaps[-5] / 2
            if isinstance(hessian, GramHessian):
                if slow:
                    policy.give_up_shortcuts()
                    return step
                if hessian.row_weights is not None:
                    weighted = point._replace(curvature=hessian.row_weights)
            elif plan := policy.gram_plan(variable_set, spent, checking=True):
                hessian, weighted = self._matrix(variable_set, point, plan), point
                gaps, momentum = [np.inf] * 4, Momentum()
                forcing = FORCING  # One solve on the face is usually exact.
            elif slow and not policy.gram_plan(variable_set, np.inf):
                return step
            else:
                if hessian.curvature is None and weighted is point:
                    weighted = without_confident_samples(
                        variable_set, point, hessian.diagonal, policy.thinning
                    )
                    hessian = ColumnHessian(variable_set, loss, weighted, self._centred, 0.0)
                    _damp_flat_variables(hessian, rest)
                if (extra := self._project_dual(rest, hessian, weighted, goal)) is not None:
                    return step._replace(residual_change=change + extra)

            model = self._model(rest, hessian)
            model.momentum = momentum
            self._descend(model, forcing, STEP_PASSES)
            coef, momentum, spent = model.solution(), model.momentum, spent + model.passes
            further = variable_set.scores(coef - rest.coef)
            scores, change = scores + further, change + loss.hessian_product(weighted, further)

    def _project_dual(
        self, rest: Restriction, hessian: ColumnHessian, point: Point, goal: float
    ) -> np.ndarray | None:
        """A further change in the residual that brings the gap to the ``goal``, or None."""
        variable_set, coef, gradient, penalty = rest
        if not gap_after_projection(rest) <= goal:
            return None
        projection, last_gap = self._model(projection_problem(rest, goal), hessian), np.inf
        while True:
            projection.minimise(0.0, 0.0, STEP_PASSES // 2)
            scores = variable_set.scores(projection.solution())
            change = self._iterate.problem.loss.hessian_product(point, scores)
            gap = penalty.gap(coef, gradient + variable_set.correlate(change), point.value)
            gap += float(np.vdot(scores, change)) / 2
            if not goal < gap < last_gap / 2:
                return change if gap <= goal else None
            last_gap = gap

    def _model(self, problem: Restriction, hessian: Hessian) -> Quadratic:
        if not np.isfinite(hessian.diagonal).all():
            raise OverflowError
        return Quadratic(problem, hessian, int(self._random.integers(2**63)))

    def _descend(self, model: Quadratic, forcing: float, max_rounds: int) -> bool:
        """Minimise ``model``, and return whether it settled."""
        settled = model.minimise(forcing, ROUNDING**2 * self._iterate.point.value, max_rounds)
        if isinstance(model.hessian, GramHessian) and model.needs_float64():
            self._policy.record_collinearity()
        return settled

    def _matrix(self, variable_set: VariableSet, point: Point, plan: GramPlan) -> Hessian:
        loss, options = self._iterate.problem.loss, plan._asdict()
        return GramHessian(variable_set, loss, point, self._centred, random=self._random, **options)

    def _hessian(self, variable_set: VariableSet, point: Point, checking: bool) -> Hessian:
        loss, centred = self._iterate.problem.loss, self._centred
        if plan := self._policy.gram_plan(variable_set, checking=checking):
            return self._matrix(variable_set, point, plan)
        if variable_set.n_outputs > 1:
            # Centring costs a pass for each class, and does little for columns that are mostly 0.
            centred &= (
                10 * variable_set.entries() > len(variable_set) * variable_set.design.n_samples
            )
        elif variable_set.design.sparse and not self._policy.float64:
            return ColumnHessian(variable_set, loss, point, centred, self._policy.thinning)
        return ColumnHessian(variable_set, loss, point, centred)
