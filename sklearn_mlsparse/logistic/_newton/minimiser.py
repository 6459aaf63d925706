"""The Newton subproblem by coordinate descent, on a Hessian matrix or on the columns of ``X``."""

from typing import NamedTuple

import numpy as np

from .._design.variable_set import VariableSet
from .._problem.iterate import Iterate, Restriction
from .._problem.point import Point
from .hessian import ColumnHessian, GramHessian, Hessian
from .policy import NewtonPolicy
from .quadratic import Quadratic
from .step import ROUNDING, Accuracy, Step

# The share of the model's decrease that a step may leave. Less costs sweeps and saves steps.
_FORCING = 0.1
# Rounds of descent after which a fresh model is the better use of time.
_MAX_ROUNDS = 100
# How far one variable, moving alone, may change a score. Less saves halvings, and slows good steps.
_LARGEST_SCORE_CHANGE = 2.0
# A Cholesky pivot under this share of its diagonal entry is too near float32's damping.
_SMALL_PIVOT = 1e-4
_SMALL_COST = 1e7  # Nanoseconds that a check may always spend on a matrix.


class Estimate(NamedTuple):
    """A step whose gain estimates the objective's error, if both flags hold."""

    step: Step
    settled: bool  # Whether the model was minimised.
    steady: bool  # Whether the violations that it mends are too small to free other variables.


def _step(problem: Restriction, model: Quadratic) -> Step:
    coef = model.solution()
    return Step(problem, coef, problem.variable_set.scores(coef - problem.coef), model.gain)


def _damp_flat_variables(hessian: Hessian, problem: Restriction) -> None:
    """Damp the variables that have next to no curvature, if the columns' sizes are known.

    A rare feature whose samples are all confident is one. Its step would be wild, and the line
    search would shorten every other variable's with it.
    """
    if hessian.extent is not None:
        curvature, largest = hessian.extent
        radius = np.maximum(_LARGEST_SCORE_CHANGE / largest, np.abs(problem.coef) / 2)
        hessian.add_damping(np.maximum(problem.violations() / radius - curvature, 0))


class DescentMinimiser:
    """Forms the Hessian that ``policy`` asks for, and runs coordinate descent on its model."""

    def __init__(self, iterate: Iterate, policy: NewtonPolicy, random: np.random.Generator) -> None:
        self._iterate, self._policy, self._random = iterate, policy, random
        self._n_suspect = 0

    def minimise(self, problem: Restriction, point: Point, accuracy: Accuracy) -> Step:
        """See ``Minimiser``."""
        hessian = self._hessian(problem.variable_set, point, self._policy.thinning, 0.0)
        _damp_flat_variables(hessian, problem)
        if accuracy.rough and isinstance(hessian, ColumnHessian):
            model = self._model(problem, hessian)
            model.minimise(_FORCING, 0.0, 1)
        else:
            model, _ = self._descend(problem, hessian, None)
        return _step(problem, model)

    def estimate(self, problem: Restriction, allowed: float, last_gain: float) -> Estimate:
        """Find a step without shortcuts, to tell whether the error is above ``allowed``.

        ``last_gain`` is that of the last relaxation at this strength, or infinity.
        """
        point, objective = self._iterate.point, self._iterate.objective()
        if not len(problem.variable_set):
            return Estimate(Step(problem, problem.coef, 0 * point.scores, 0.0), True, True)
        overweight, tolerated = problem.overweight(objective), 1.0
        budget = self._budget_for_an_estimate(overweight, stalled=last_gain <= 100 * allowed)
        hessian = self._hessian(problem.variable_set, point, 0.0, budget)
        if isinstance(hessian, ColumnHessian):
            _damp_flat_variables(hessian, problem)
        model, settled = self._descend(problem, hessian, allowed)
        if isinstance(hessian, GramHessian):
            # Damping hides the gain in directions weaker than itself.
            damped = hessian.damping @ (model.coef - problem.coef) ** 2
            settled &= damped <= max(allowed / 1000, 100 * ROUNDING * point.value)
            if budget == np.inf and model.gain > max(allowed, last_gain):
                self._policy.record_passes(np.inf)  # The matrix has found what descent could not.
            if model.pivot < _SMALL_PIVOT and not hessian.sampled:
                tolerated = allowed / objective  # There the error can be linear in a violation.
        return Estimate(_step(problem, model), settled, overweight <= tolerated)

    def _budget_for_an_estimate(self, overweight: float, stalled: bool) -> float:
        """What a Gram matrix may cost. Descent sees no gain along nearly collinear columns.

        Their sign is a violation that outweighs its penalty by far, or check after check, while
        the steps gain little.
        """
        suspect = overweight > 1 and stalled
        self._n_suspect = self._n_suspect + 1 if suspect else 0
        return np.inf if suspect and (self._n_suspect > 4 or overweight > 100) else _SMALL_COST

    def _model(self, problem: Restriction, hessian: Hessian) -> Quadratic:
        if not np.isfinite(hessian.diagonal).all():
            raise OverflowError
        return Quadratic(problem, hessian, int(self._random.integers(2**63)))

    def _descend(
        self, problem: Restriction, hessian: Hessian, allowed: float | None
    ) -> tuple[Quadratic, bool]:
        """The minimised model, and whether it settled. The policy is told what it cost."""
        policy = self._policy
        if isinstance(hessian, ColumnHessian) and self._may_stand_in(problem):
            n_threads = problem.variable_set.design.n_threads
            hessian.find_stand_in(problem.coef, problem.penalty.l2, n_threads)
        model = self._model(problem, hessian)
        negligible = (allowed or 0) / 10 + ROUNDING**2 * self._iterate.point.value
        settled = model.minimise(_FORCING, negligible, _MAX_ROUNDS, allowed is not None)
        if isinstance(hessian, GramHessian):
            if model.pivot < _SMALL_PIVOT:
                policy.record_small_pivot()
        elif hessian.intercepts.stand_in and not model.hidden_penalty() <= model.gain / 4:
            policy.record_failed_stand_in()
            hessian.drop_stand_in()
            return self._descend(problem, hessian, allowed)
        else:
            policy.record_passes(model.passes * (1 if settled else 10))
        return model, settled

    def _may_stand_in(self, problem: Restriction) -> bool:
        """Whether a sum of columns may play the intercept's part. It would not respect bounds."""
        whole, policy = self._iterate.problem, self._policy
        suits = whole.loss.n_outputs == 1 and not whole.free_intercept
        shortcuts = policy.may_stand_in and not (policy.float64 or problem.variable_set.strided)
        return suits and shortcuts and problem.penalty.lower is None

    def _hessian(
        self, variable_set: VariableSet, point: Point, thinning: float, budget: float
    ) -> Hessian:
        loss, centred = self._iterate.problem.loss, self._iterate.problem.free_intercept
        if plan := self._policy.gram_plan(variable_set, budget):
            options = plan._asdict()
            return GramHessian(variable_set, loss, point, centred, random=self._random, **options)
        if variable_set.n_outputs > 1:
            # Centring costs a pass for each class, and does little for columns that are mostly 0.
            entries = variable_set.lines.entries(variable_set.which)
            centred &= 10 * entries > len(variable_set) * variable_set.design.n_samples
        elif variable_set.design.sparse and not self._policy.float64:
            return ColumnHessian(variable_set, loss, point, centred, thinning)
        return ColumnHessian(variable_set, loss, point, centred)
