"""Runs of penalties: solved on one working set by the compiled loop, and checked together.

The loop sees only its working set. One product of ``X`` with all of a run's residuals then gives
each model's whole gradient, from which it is judged by the same two figures as a single fit.
"""

from typing import NamedTuple

import numpy as np

from ...multilevel import _largest
from .._compiled.loop import assess_run
from .._compiled.run import Run, can_compile, is_affordable, solve_run
from .._newton.step import ROUNDING
from .._problem.iterate import Iterate, Problem
from .options import MARGIN, NEAR, Options
from .solution import Solution
from .stopping import allowed_share

# Penalties in a run. More share the product with X, and need a larger working set.
_LONGEST_RUN = 16
# A working set takes in at most this many features beyond twice the support. More cost time in
# each pass, and fewer make the first runs miss features.
_SPARE_FEATURES = 32


class _Checked(NamedTuple):
    """A model whose whole gradient is known."""

    strength: float
    labels: np.ndarray
    values: np.ndarray
    gradient: np.ndarray


class RunSolver:
    """Goes on from the last two checked models. It keeps nothing else from run to run."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._last: _Checked | None = None
        self._earlier: _Checked | None = None

    @staticmethod
    def suits(problem: Problem, options: Options) -> bool:
        """Whether the options allow it, and the compiled loop serves this problem."""
        allowed = options.mixed and options.acceleration == "multilevel"
        return allowed and can_compile(problem, problem.unpenalised_columns)

    def go_on_from(self, iterate: Iterate) -> None:
        """Take up a model that was found by other means."""
        labels = iterate.support
        self._record(
            _Checked(iterate.strength, labels, iterate.coef[0, labels], iterate.gradient()[0])
        )

    def solve(
        self, strengths: np.ndarray, references: np.ndarray, max_features: int | None
    ) -> list[Solution]:
        """Converged models for the first few of the falling ``strengths``, or none if it cannot.

        ``references`` are those of the paper's measure, and the first is positive.
        """
        problem, options, start = self._problem, self._options, self._last
        assert start is not None
        count = self._run_length(strengths)
        strengths, references = strengths[:count], references[:count]
        labels = self._working_set(start.labels, self._forecast(strengths[-1]))
        fits: list[Solution] = []
        while len(labels) > problem.free_intercept:
            variables, coef = problem.variable_set(labels), np.zeros(len(labels))
            if not is_affordable(variables):
                break
            coef[labels.searchsorted(start.labels)] = start.values
            run = solve_run(
                problem,
                variables,
                problem.unpenalised_columns,
                coef,
                strengths=strengths,
                violation_goals=MARGIN * options.tol * references,
                gap_share=MARGIN * allowed_share(options.tol),
                max_steps=options.max_iter,
                max_features=max_features,
            )
            if not len(run.coefs):
                break
            gradients = problem.design.correlate(run.residuals)
            ratios = self._ratios(gradients, strengths[: len(gradients), None])
            ratios[:, labels] = 0
            is_complete = ratios.max(axis=1) <= 1
            fits = self._accept(run, labels, gradients, is_complete, strengths, references)
            if fits or is_complete[0]:
                break
            # Even the first model missed a feature. Go on from it, with a larger working set.
            start = _Checked(strengths[0], labels, run.coefs[0], gradients[0])
            labels, n_before = self._working_set(labels, ratios.max(axis=0)), len(labels)
            if len(labels) == n_before:  # The gradient is not finite.
                break
        return fits

    def _run_length(self, strengths: np.ndarray) -> int:
        """A run ends at half its first strength, beyond which the forecast is poor. Its residuals
        and gradients take less memory than ``X`` does, unless they are small."""
        design = self._problem.design
        room = max(design.entries, 10**6) // (4 * (design.n_samples + design.n_features))
        return int(np.count_nonzero(strengths[: min(_LONGEST_RUN, room + 1)] >= strengths[0] / 2))

    def _ratios(self, gradients: np.ndarray, strengths: np.ndarray | float) -> np.ndarray:
        """Gradient over penalty. A feature at zero would leave it if that were over 1."""
        ratios = self._problem.penalty.outward_slopes(gradients)
        ratios /= strengths * self._problem.penalty.l1
        return ratios

    def _forecast(self, strength: float) -> np.ndarray:
        """Each feature's largest ratio down to ``strength``, if its gradient keeps to its line."""
        last, earlier = self._last, self._earlier
        assert last is not None
        if earlier is None or not earlier.strength > last.strength:
            return self._ratios(last.gradient, strength)
        ahead = (last.strength - strength) / (earlier.strength - last.strength)
        gradient = last.gradient + ahead * (last.gradient - earlier.gradient)
        return np.maximum(
            self._ratios(gradient, strength), self._ratios(last.gradient, last.strength)
        )

    def _working_set(self, kept: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """``kept``, the features without an L1 penalty, and the others that are nearest to free."""
        chosen = self._problem.penalty.l1 == 0
        chosen[kept] = True
        ratios[chosen] = 0
        near = np.flatnonzero(ratios >= NEAR)
        chosen[near[_largest(ratios[near], 2 * len(kept) + _SPARE_FEATURES)]] = True
        return np.flatnonzero(chosen)

    def _accept(
        self,
        run: Run,
        labels: np.ndarray,
        gradients: np.ndarray,
        is_complete: np.ndarray,
        strengths: np.ndarray,
        references: np.ndarray,
    ) -> list[Solution]:
        """The models before the first that fails. Where a model ``is_complete``, the features
        outside the working set add nothing to its violation or to its gap."""
        count, tol, shape = len(gradients), self._options.tol, (1, gradients.shape[1])
        objectives, violations, gaps = assess_run(
            penalty=self._problem.penalty.select(labels),
            strengths=strengths[:count],
            coefs=run.coefs,
            gradients=gradients.take(labels, axis=1),
            losses=run.losses,
            odds=run.odds,
        )
        optimalities = violations / references[:count]
        passes = is_complete & (optimalities <= tol) & (gaps <= allowed_share(tol) * objectives)
        bounds = (gaps + 10 * ROUNDING * objectives) / strengths[:count]
        fits = []
        for at in range(count if passes.all() else int(passes.argmin())):
            support = run.coefs[at].nonzero()[0]
            model = labels[support], run.coefs[at, support]
            figures = float(optimalities[at]), max(int(run.n_steps[at]), 1), float(bounds[at])
            fits.append(Solution(model[0], model[1], shape, "converged", *figures))
            self._record(_Checked(strengths[at], *model, gradients[at]))
        return fits

    def _record(self, model: _Checked) -> None:
        self._earlier, self._last = self._last, model
