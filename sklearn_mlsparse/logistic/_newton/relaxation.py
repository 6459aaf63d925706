"""newGLMNET: a proximal Newton step on a block of variables, with a line search."""

from typing import NamedTuple

import numpy as np

from .._design.variable_set import VariableSet
from .._problem.iterate import Iterate, Restriction
from .._problem.loss import Point
from .hessian import ColumnHessian, GramHessian, Hessian
from .quadratic import Quadratic

ROUNDING = 1e-15  # Changes in the objective below this share of it cannot be seen.
_SUFFICIENT = 0.01
_MAX_HALVINGS = 60
_FORCING = 0.1  # The share of the model's decrease that its minimiser may leave.
_MAX_ROUNDS = 100
_REACH = 2.0  # How far one variable, moving alone, may change a score.
_THINNING = 0.1
_WARY = 0.02  # The first barrier's height, over the last gain.
_ROWS_PER_VARIABLE = 4  # The least that a sampled Hessian draws.
_LARGEST_GRAM = 8000
_COLLINEAR = 1e-4  # A Cholesky pivot under this share of its diagonal entry shows collinearity.
_CHEAP_FLOPS = 4e6  # A Gram matrix that costs less is made exactly, and in float64.
_SMALL_COST = 1e7  # Nanoseconds that nobody misses.


class Step(NamedTuple):
    """A Newton step, not yet taken."""

    problem: Restriction
    coef: np.ndarray  # Where a full step ends.
    scores: np.ndarray  # What it adds to the scores.
    gain: float  # The model's decrease.


class Estimate(NamedTuple):
    """A step whose gain estimates the objective's error, if both flags hold."""

    step: Step
    settled: bool  # Whether the model was minimised.
    steady: bool  # Whether the violations that it mends are too small to free other variables.


def _step(problem: Restriction, model: Quadratic) -> Step:
    coef = model.solution()
    return Step(problem, coef, problem.variable_set.scores(coef - problem.coef), model.gain)


def _limit_reach(hessian: Hessian, problem: Restriction) -> None:
    """Damp the variables that have next to no curvature, if the columns' sizes are known.

    A rare feature whose samples are all confident is one. Its step would be wild, and the line
    search would shorten every other variable's with it.
    """
    if hessian.extent is not None:
        curvature, largest = hessian.extent
        radius = np.maximum(_REACH / largest, np.abs(problem.coef) / 2)
        hessian.damping += np.maximum(problem.violations() / radius - curvature, 0)


class NewtonRelaxation:
    """Chooses a form of the Hessian by its cost, and a more exact one when steps go badly.

    Set ``rough`` while the support is far from found: descent on columns then stops early.
    """

    def __init__(self, iterate: Iterate, random: np.random.Generator) -> None:
        self.iterate, self._random = iterate, random
        self.rough = False
        self._expected_passes = 5.0 if iterate.problem.design.sparse else 30.0
        self._oversampling, self._thinning, self._wide = 1.0, _THINNING, False
        self._wariness, self._last_gain, self._n_suspect = 0.0, 0.0, 0
        self._misjudged = False
        problem = iterate.problem
        self._may_stand_in = problem.loss.n_outputs == 1 and not problem.free_intercept

    def give_up_shortcuts(self) -> None:
        """Use exact float64 Hessians from now on."""
        self._oversampling, self._wide = np.inf, True

    def relax(self, problem: Restriction) -> float:
        """Take one step, and return the decrease."""
        if not len(problem.variable_set):
            return 0.0
        point, caution = self.iterate.point, min(self._wariness * self._last_gain, 0.1)
        if caution > 0:
            point = self.iterate.problem.loss.cautious(point, caution)
        hessian = self._hessian(problem.variable_set, point, self._thinning, 0.0)
        _limit_reach(hessian, problem)
        if self.rough and isinstance(hessian, ColumnHessian):
            model = self._model(problem, hessian)
            model.minimise(_FORCING, 0.0, 1)
        else:
            model, _ = self._minimise(problem, hessian, None)
        return self.take(_step(problem, model))

    def estimate(self, problem: Restriction, allowed: float, last_gain: float) -> Estimate:
        """Find a step without shortcuts, to tell whether the error is above ``allowed``.

        ``last_gain`` is that of the last relaxation at this strength, or infinity.
        """
        point, objective = self.iterate.point, self.iterate.objective()
        if not len(problem.variable_set):
            return Estimate(Step(problem, problem.coef, 0 * point.scores, 0.0), True, True)
        overweight, tolerated = problem.overweight(objective), 1.0
        budget = self._budget_for_an_estimate(overweight, stalled=last_gain <= 100 * allowed)
        hessian = self._hessian(problem.variable_set, point, 0.0, budget)
        if isinstance(hessian, ColumnHessian):
            _limit_reach(hessian, problem)
        model, settled = self._minimise(problem, hessian, allowed)
        if isinstance(hessian, GramHessian):
            # Damping hides the gain in directions weaker than itself.
            damped = hessian.damping @ (model.coef - problem.coef) ** 2
            settled &= damped <= max(allowed / 1000, 100 * ROUNDING * point.value)
            if budget == np.inf and model.gain > max(allowed, last_gain):
                self._expected_passes = np.inf  # The matrix has found what descent could not.
            if model.pivot < _COLLINEAR and not hessian.sampled:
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

    def _minimise(
        self, problem: Restriction, hessian: Hessian, allowed: float | None
    ) -> tuple[Quadratic, bool]:
        """The minimised model, and whether it settled. Its costs inform the next Hessian's form."""
        may_stand_in = self._may_stand_in and not (self._wide or problem.variable_set.strided)
        if may_stand_in and isinstance(hessian, ColumnHessian):
            hessian.find_stand_in(problem.coef, problem.l2, problem.variable_set.design.n_threads)
        model = self._model(problem, hessian)
        negligible = (allowed or 0) / 10 + ROUNDING**2 * self.iterate.point.value
        settled = model.minimise(_FORCING, negligible, _MAX_ROUNDS, allowed is not None)
        if isinstance(hessian, GramHessian):
            self._wide |= model.pivot < _COLLINEAR
        elif hessian.intercepts.stand_in and not model.hidden_penalty() <= model.gain / 4:
            self._may_stand_in = False
            hessian.drop_stand_in()
            return self._minimise(problem, hessian, allowed)
        else:
            passes = model.passes * (1 if settled else 10)
            self._expected_passes = (self._expected_passes + passes) / 2
        return model, settled

    def take(self, step: Step) -> float:
        """Move along ``step`` as far as Armijo's rule allows, and return the decrease."""
        iterate, problem = self.iterate, step.problem
        direction = step.coef - problem.coef
        if not direction.any():
            return 0.0
        before, coef = iterate.objective(), step.coef
        penalty = problem.penalty(coef)
        promised = min(problem.gradient @ direction + penalty + iterate.point.value - before, 0)
        for length in (0.5**halvings for halvings in range(_MAX_HALVINGS)):
            if length < 1:
                coef = problem.coef + length * direction
                penalty = problem.penalty(coef)
            point = iterate.problem.loss.at(iterate.point.scores + length * step.scores)
            gain = before - point.value - penalty
            if gain + 4 * ROUNDING * before >= -_SUFFICIENT * length * promised:
                if step.gain > 100 * ROUNDING * before or length < 1:
                    self._judge_the_model(length, gain / step.gain if step.gain else 0)
                self._last_gain = gain
                iterate.move(
                    problem.variable_set.labels, *self._stretch(problem, coef, point, gain)
                )
                return before - iterate.objective()
        self.give_up_shortcuts()
        return 0.0

    def _judge_the_model(self, length: float, ratio: float) -> None:
        """``ratio`` is the true decrease over the model's. Sampled rows can miss curvature, and
        steps then overshoot; thinned columns can invent some, and steps then fall short.

        A step also overshoots by overturning a confident sample, which the model cannot see.
        The next ones then feel each margin as a barrier, whose height follows the gains.
        """
        if length < 1:
            self._wariness = min(max(3 * self._wariness, _WARY / length), 3)
            self._oversampling *= 4
        elif ratio < 0.9:  # The loss flattens along a sound step, so that its ratio is over 1.
            self._wariness = max(self._wariness / 2, _WARY)
            self._oversampling *= 2
        else:
            self._wariness = self._wariness / 2 if self._wariness > 1e-3 else 0
            self._oversampling = max(self._oversampling / 2, 1)
            if ratio > 1.5:
                self._thinning /= 10
        self._misjudged |= length < 1 or not 0.5 <= ratio <= 1.5

    def _stretch(
        self, problem: Restriction, coef: np.ndarray, point: Point, gain: float
    ) -> tuple[np.ndarray, Point]:
        """Scale the whole model while that gains much. It needs no pass over the data.

        Where the classes are nearly separable, Newton's method grows the margins only slowly.
        """
        loss = self.iterate.problem.loss
        l1, l2 = problem.l1 @ np.abs(coef), (problem.l2 * coef) @ coef
        for _ in range(3):
            slope = np.vdot(point.residual, point.scores) + l1 + l2
            bend = loss.bend(point, point.scores) + l2
            if not slope**2 > max(gain / 20, 1e-6 * (point.value + l1)) * bend:
                break
            factor = min(max(1 - slope / bend, 0.5), 2)
            trial = loss.at(factor * point.scores)
            if not trial.value + (factor - 1) * l1 + (factor**2 - 1) * l2 / 2 < point.value:
                break
            coef, point, l1, l2 = coef * factor, trial, l1 * factor, l2 * factor**2
        return coef, point

    def _hessian(
        self, variable_set: VariableSet, point: Point, thinning: float, budget: float
    ) -> Hessian:
        """A matrix if it costs less than descent or ``budget``, and else the columns.

        Costs are rough nanoseconds. They are fixed, so that a fit's bits do not vary.
        """
        problem, design = self.iterate.problem, variable_set.design
        n_samples, n_outputs, size = design.n_samples, variable_set.n_outputs, len(variable_set)
        entries = variable_set.lines.entries(variable_set.which)
        n_pairs = max(1, n_outputs * (n_outputs - 1) // 2)
        width = size if n_outputs == 1 else 1.5 * size / n_outputs
        row_cost = width * (width / 100 + 2)
        # Rows are worth drawing until they cost as much as the step's other passes.
        n_rows = max(_ROWS_PER_VARIABLE * size, entries / row_cost) * self._oversampling
        cheap = n_pairs * n_samples * width**2 < _CHEAP_FLOPS
        if cheap or design.sparse or n_rows > 20 * n_pairs * n_samples:
            n_rows = np.inf

        gram_cost = min(n_rows, n_pairs * n_samples) * row_cost + size**2 * (10 + size / 40)
        gram_cost += (n_pairs - 1) * (1e5 + 10 * n_samples)
        pass_cost = entries * (6 if variable_set.strided else 3 if design.sparse else 1) + 1e5
        centred = problem.free_intercept
        if size <= _LARGEST_GRAM and gram_cost < max(self._expected_passes * pass_cost, budget):
            return GramHessian(
                variable_set,
                problem.loss,
                point,
                centred,
                n_rows=n_rows,
                by_leverage=self._misjudged,
                wide=cheap or self._wide,
                random=self._random,
            )
        if n_outputs > 1:
            # Centring costs a pass for each class, and does little for columns that are mostly 0.
            centred &= 10 * entries > size * n_samples
        elif design.sparse and not self._wide:
            return ColumnHessian(variable_set, problem.loss, point, centred, thinning)
        return ColumnHessian(variable_set, problem.loss, point, centred)
