"""Runs of penalties: solved on one working set by the compiled loop, and checked together.

The loop sees only its working set. One product of ``X`` with all of a run's residuals then gives
each model's whole gradient, from which it is judged by the same two figures as a single fit.
"""

from typing import Any, NamedTuple

import numpy as np

from ...multilevel import _largest
from .._compiled.loop import certify_run
from .._compiled.run import Run, can_compile, is_affordable, solve_run
from .._design.variable_set import VariableSet
from .._problem.iterate import Iterate, Problem
from .options import Options
from .solution import Solution

# A working set takes in at most this many variables beyond twice the support. More cost time in
# each pass, and fewer make the first runs miss some. With no more features than this, it takes
# them all.
_SPARE_FEATURES = 32
# A run ends at this share of its first strength. A longer one saves passes over X, but needs a
# larger working set, whose Hessian costs the square of its size.
_SPAN = 2 / 3
# A variable is in the working set if its gradient is forecast to reach this share of its penalty.
# That allows for an error of a quarter of the penalty's fall.
_NEAR = _SPAN**0.25


class _Checked(NamedTuple):
    """A model whose whole gradient is known."""

    strength: float
    labels: np.ndarray
    values: np.ndarray
    gradient: np.ndarray  # By label.


class RunSolver:
    """Goes on from the last two checked models. It keeps nothing else from run to run."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._shape, self._penalty = problem.null_gradient.shape, problem.penalty
        if problem.loss.n_outputs > 1:
            self._penalty = problem.penalty_on(
                np.arange(problem.null_gradient.size, dtype=np.int64)
            )
        self._recent: list[_Checked] = []

    @staticmethod
    def suits(problem: Problem, options: Options) -> bool:
        """Whether the options allow it, and the compiled loop serves this problem."""
        allowed = options.mixed and options.acceleration == "multilevel"
        return allowed and can_compile(problem)

    def go_on_from(self, iterate: Iterate) -> None:
        """Take up a model that was found by other means."""
        labels, gradient = iterate.support, iterate.gradient().ravel()
        self._record(iterate.strength, labels, iterate.coef.ravel()[labels], gradient)

    def solve(
        self, strengths: np.ndarray, references: np.ndarray, may_end_early: bool
    ) -> list[Solution]:
        """Converged models for the first few of the falling ``strengths``, or none if it cannot.

        ``references`` are those of the paper's measure, and the first is positive.
        """
        problem, options, start = self._problem, self._options, self._recent[-1]
        count = self._run_length(strengths, may_end_early)
        strengths, references = strengths[:count], references[:count]
        labels = self._working_set(start.labels, self._forecast(strengths[-1]))
        n_intercepts = problem.free_intercept * problem.loss.n_outputs
        while len(labels) > n_intercepts and is_affordable(problem, labels, count):
            variables, coef = problem.variable_set(labels), np.zeros(len(labels))
            coef[labels.searchsorted(start.labels)] = start.values
            run = solve_run(
                problem,
                variables,
                coef,
                strengths=strengths,
                references=references,
                tol=options.tol,
                max_steps=options.max_iter,
                earlier_strength=start.strength,
            )
            if not len(run.coefs):
                break
            residuals = run.residuals.reshape(-1, problem.design.n_samples)
            gradients = problem.design.correlate(residuals).reshape(len(run.coefs), -1)
            outside, ratios = self._near_misses(labels, gradients, strengths[: len(run.coefs)])
            n_complete = np.append(ratios.max(axis=1, initial=0) <= 1, False).argmin()
            if n_complete:
                return self._accept(run, variables, gradients[:n_complete], strengths, references)
            # Even the first model missed a feature. Go on from it, with a larger working set,
            # unless that may grow too large. A lasso's support is no larger than the sample.
            missed = outside[ratios[0] > 1][: problem.design.n_samples]
            if not is_affordable(problem, np.union1d(labels, missed), count):
                break
            start = _Checked(strengths[0], labels, run.coefs[0], gradients[0])
            peaks, n_before = np.zeros(len(start.gradient)), len(labels)
            peaks[outside] = ratios.max(axis=0)
            labels = self._working_set(labels, peaks)
            if len(labels) == n_before:  # The gradient is not finite.
                break
        return []

    def _run_length(self, strengths: np.ndarray, may_end_early: bool) -> int:
        """A run's residuals and gradients take less memory than ``X``, unless they are small."""
        design = self._problem.design
        per_model = self._problem.loss.n_outputs * (design.n_samples + design.n_features)
        room = 1 + max(design.entries, 10**6) // per_model
        if design.n_features <= _SPARE_FEATURES and not may_end_early:
            return int(np.count_nonzero(strengths[:room]))
        return int(np.count_nonzero(strengths[:room] >= _SPAN * strengths[0]))

    def _ratios(self, gradient: np.ndarray, strength: float) -> np.ndarray:
        return self._penalty.ratios(gradient / strength)

    def _near_misses(
        self, labels: np.ndarray, gradients: np.ndarray, strengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variables outside the working set that may be near to free, and their ratios in each
        model. Most are ruled out first, by their extreme gradients alone."""
        extremes = np.array([gradients.max(axis=0), gradients.min(axis=0)])
        near = ~(self._ratios(extremes, strengths[-1]).max(axis=0) < _NEAR)
        near[labels] = False
        outside = np.flatnonzero(near)
        return outside, self._penalty.select(outside).ratios(
            gradients[:, near] / strengths[:, None]
        )

    def _forecast(self, strength: float) -> np.ndarray:
        """Each variable's largest ratio down to ``strength``, if its gradient keeps to its line."""
        earlier, last = self._recent[0], self._recent[-1]
        if not earlier.strength > last.strength:
            return self._ratios(last.gradient, strength)
        ahead = (last.strength - strength) / (earlier.strength - last.strength)
        gradient = last.gradient + ahead * (last.gradient - earlier.gradient)
        return np.maximum(
            self._ratios(gradient, strength), self._ratios(last.gradient, last.strength)
        )

    def _working_set(self, kept: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """``kept``, the variables without an L1 penalty, and the others nearest to free."""
        if self._problem.design.n_features <= _SPARE_FEATURES:
            return np.flatnonzero(self._penalty.included())
        chosen = ~self._penalty.has_kink()
        chosen[kept] = True
        ratios[chosen] = 0
        near = np.flatnonzero(ratios >= _NEAR)
        chosen[near[_largest(ratios[near], 2 * len(kept) + _SPARE_FEATURES)]] = True
        return np.flatnonzero(chosen)

    def _accept(
        self,
        run: Run,
        variables: VariableSet,
        gradients: np.ndarray,
        strengths: np.ndarray,
        references: np.ndarray,
    ) -> list[Solution]:
        """The models before the first that fails. ``gradients`` are those of the first models, in
        which the variables outside the working set add nothing to the violation or to the gap."""
        labels, largest = variables.labels, np.abs(run.residuals).max(axis=0)
        rounding = self._problem.rounding(variables, run.coefs, largest.reshape(self._shape[0], -1))
        passed = certify_run(
            penalty=self._penalty.select(labels),
            strengths=strengths,
            references=references,
            tol=self._options.tol,
            coefs=run.coefs[: len(gradients)],
            gradients=gradients.take(labels, axis=1),
            losses=run.losses,
            odds=run.odds,
        )
        fits, n_steps = [], np.maximum(run.n_steps, 1).tolist()
        for at, (optimality, bound) in enumerate(passed):
            used = run.coefs[at].nonzero()[0]
            support, values = labels[used], run.coefs[at, used]
            figures = "converged", optimality, n_steps[at], (bound + rounding[at]) / strengths[at]
            fits.append(Solution(support, values, self._shape, *figures))
            self._record(strengths[at], support, values, gradients[at])
        return fits

    def _record(self, *model: Any) -> None:
        self._recent = [*self._recent[-1:], _Checked(*model)]
