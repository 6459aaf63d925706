"""The Newton subproblem by coordinate descent, on a Hessian matrix or on the columns of ``X``."""

import numpy as np

from .._design.variable_set import VariableSet
from .._problem.iterate import Iterate, Restriction
from .._problem.penalty import Penalty
from .._problem.point import Point
from .hessian import ColumnHessian, GramHessian, Hessian
from .policy import GramPlan, NewtonPolicy
from .quadratic import Quadratic
from .step import ROUNDING, Accuracy, Step

# The share of the model's decrease that a step may leave. Less costs sweeps and saves steps.
_FORCING = 0.1
# Rounds of descent after which a fresh model is the better use of time.
_MAX_ROUNDS = 100
# Rounds between two looks at the gap in a check. A look costs several passes, and fewer looks
# overshoot the goal.
_REFINEMENT_ROUNDS = 8
# Mending the dual point is tried where the gap is within this factor of the goal. It costs about
# half of those rounds.
_MENDED = 30
# How far one variable, moving alone, may change a score. Less saves halvings, and slows good steps.
_LARGEST_SCORE_CHANGE = 2.0
# A Cholesky pivot under this share of its diagonal entry is too near float32's damping.
_SMALL_PIVOT = 1e-4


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

    def minimise(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """See ``Minimiser``."""
        if accuracy.gap is not None:
            return self._refine(problem, point, accuracy)
        hessian = self._hessian(problem.variable_set, point, self._policy.thinning)
        _damp_flat_variables(hessian, problem)
        if accuracy.rough and isinstance(hessian, ColumnHessian):
            model = self._model(problem, hessian)
            model.minimise(_FORCING, 0.0, 1)
        else:
            model, passes = self._descend(problem, hessian, _FORCING)
            if isinstance(hessian, ColumnHessian):
                self._policy.record_passes(passes)
        coef = model.solution()
        return Step(problem, coef, problem.variable_set.scores(coef - problem.coef), model.gain)

    def _refine(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """Minimise the exact model until its duality gap is at most ``accuracy.gap``.

        This is iterative refinement: each round descends on the Hessian at hand, with all of its
        shortcuts, from the exact model's gradient. It ends early once the step gains too much for
        any gap to pass, or when four rounds no longer halve the gap. Descent on the columns gives
        way to a matrix at that point, or once it has cost as much as one.
        """
        loss, (variable_set, start, _, penalty) = self._iterate.problem.loss, problem
        hessian = self._hessian(variable_set, point, 0.0)
        _damp_flat_variables(hessian, problem)
        rest, forcing, goal = problem, _FORCING, accuracy.gap or 0.0
        gaps, spent = [np.inf] * 4, 0.0
        while True:
            model, _ = self._descend(rest, hessian, forcing, _REFINEMENT_ROUNDS)
            coef, spent = model.solution(), spent + model.passes
            scores = variable_set.scores(coef - start)
            gain = penalty.value(start) - penalty.value(coef) - problem.gradient @ (coef - start)
            step = Step(
                problem, coef, scores, float(gain - loss.curvature_along(point, scores) / 2)
            )
            if not accuracy.may_prove(step.gain):
                return step
            change = variable_set.correlate(loss.hessian_product(point, scores))
            rest = problem._replace(coef=coef, gradient=problem.gradient + change)
            gaps.append(gap := penalty.gap(coef, rest.gradient, point.value))
            if gap <= goal:
                return step
            forcing = min((goal / gap) ** 2, _FORCING)  # A gain is quadratic in the violations.
            slow = not gap < gaps[-5] / 2
            if isinstance(hessian, GramHessian):
                if slow:
                    self._policy.give_up_shortcuts()
            elif (extra := self._mend_dual(rest, hessian, point, gap, goal)) is not None:
                return step._replace(dual_scores=scores + extra)
            elif plan := self._policy.gram_plan(variable_set, np.inf if slow else spent):
                hessian, gaps, slow = self._matrix(variable_set, point, plan), [np.inf] * 4, False
                forcing = _FORCING  # One solve on the face is usually exact.
            if slow:
                return step

    def _mend_dual(
        self, rest: Restriction, hessian: ColumnHessian, point: Point, gap: float, goal: float
    ) -> np.ndarray | None:
        """A further change in the scores that brings the model's ``gap`` to the ``goal``, or None.

        Descent is slowest on columns that nearly copy one another, and leaves one's gradient above
        its penalty and another's below. Scaling the dual point then costs every variable the worst
        excess. Projecting it on the constraints moves only those that are violated, and is a lasso
        like the model's own, started from zero.
        """
        variable_set, coef, gradient, penalty = rest
        if gap > _MENDED * goal:
            return None
        limits = penalty.l1 + penalty.l2 * np.abs(coef)
        inside = gradient * ~penalty.is_blocked(coef, gradient)
        zeros = np.zeros(len(coef))
        hessian.drop_stand_in()
        projection = self._model(
            Restriction(variable_set, zeros, inside, Penalty(limits, zeros)), hessian
        )
        projection.minimise(_FORCING**6, 0.0, _REFINEMENT_ROUNDS // 2)
        scores = variable_set.scores(projection.solution())
        change = self._iterate.problem.loss.hessian_product(point, scores)
        gap = penalty.gap(coef, gradient + variable_set.correlate(change), point.value)
        return scores if gap + np.vdot(scores, change) / 2 <= goal else None

    def _model(self, problem: Restriction, hessian: Hessian) -> Quadratic:
        if not np.isfinite(hessian.diagonal).all():
            raise OverflowError
        return Quadratic(problem, hessian, int(self._random.integers(2**63)))

    def _descend(
        self, problem: Restriction, hessian: Hessian, forcing: float, max_rounds: int = _MAX_ROUNDS
    ) -> tuple[Quadratic, float]:
        """The minimised model, and the passes that it took: ten times over if it did not settle."""
        policy = self._policy
        if isinstance(hessian, ColumnHessian) and self._may_stand_in(problem):
            n_threads = problem.variable_set.design.n_threads
            hessian.find_stand_in(problem.coef, problem.penalty.l2, n_threads)
        model = self._model(problem, hessian)
        negligible = ROUNDING**2 * self._iterate.point.value
        settled = model.minimise(forcing, negligible, max_rounds)
        if isinstance(hessian, GramHessian):
            if model.pivot < _SMALL_PIVOT:
                policy.record_small_pivot()
        elif hessian.intercepts.stand_in and not model.hidden_penalty() <= model.gain / 4:
            policy.record_failed_stand_in()
            hessian.drop_stand_in()
            return self._descend(problem, hessian, forcing, max_rounds)
        return model, model.passes * (1 if settled else 10)

    def _may_stand_in(self, problem: Restriction) -> bool:
        """Whether a sum of columns may play the intercept's part. It would not respect bounds."""
        whole, policy = self._iterate.problem, self._policy
        suits = whole.loss.n_outputs == 1 and not whole.free_intercept
        shortcuts = policy.may_stand_in and not (policy.float64 or problem.variable_set.strided)
        return suits and shortcuts and problem.penalty.lower is None

    def _matrix(self, variable_set: VariableSet, point: Point, plan: GramPlan) -> Hessian:
        loss, centred = self._iterate.problem.loss, self._iterate.problem.free_intercept
        options = plan._asdict()
        return GramHessian(variable_set, loss, point, centred, random=self._random, **options)

    def _hessian(self, variable_set: VariableSet, point: Point, thinning: float) -> Hessian:
        loss, centred = self._iterate.problem.loss, self._iterate.problem.free_intercept
        if plan := self._policy.gram_plan(variable_set):
            return self._matrix(variable_set, point, plan)
        if variable_set.n_outputs > 1:
            # Centring costs a pass for each class, and does little for columns that are mostly 0.
            entries = variable_set.lines.entries(variable_set.which)
            centred &= 10 * entries > len(variable_set) * variable_set.design.n_samples
        elif variable_set.design.sparse and not self._policy.float64:
            return ColumnHessian(variable_set, loss, point, centred, thinning)
        return ColumnHessian(variable_set, loss, point, centred)
