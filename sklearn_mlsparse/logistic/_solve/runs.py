"""Runs of penalties: solved on one working set by the compiled loop, and checked together.

The loop sees only its working set. One product of ``X`` with all of a run's residuals then gives
each model's whole gradient, from which it is judged by the same two figures as a single fit.
"""

from typing import NamedTuple

import numpy as np

from ...multilevel import _largest
from .._compiled.loop import assess_run
from .._compiled.run import Run, Trend, can_compile, is_affordable, solve_run
from .._newton.step import ROUNDING
from .._problem.iterate import Iterate, Problem
from .._problem.penalty import NEAR
from .options import MARGIN, Options
from .solution import Solution
from .stopping import allowed_share

# A working set takes in at most this many features beyond twice the support. More cost time in
# each pass, and fewer make the first runs miss features. With no more than this in all, it
# takes them all.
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
                trend=self._trend(labels) if start is self._last else None,
            )
            if not len(run.coefs):
                break
            gradients = problem.design.correlate(run.residuals)
            outside, ratios = self._near_misses(labels, gradients, strengths[: len(gradients)])
            is_complete = ratios.max(axis=1, initial=0) <= 1
            fits = self._accept(run, labels, gradients, is_complete, strengths, references)
            if fits or is_complete[0]:
                break
            # Even the first model missed a feature. Go on from it, with a larger working set.
            start = _Checked(strengths[0], labels, run.coefs[0], gradients[0])
            peaks, n_before = np.zeros(gradients.shape[1]), len(labels)
            peaks[outside] = ratios.max(axis=0)
            labels = self._working_set(labels, peaks)
            if len(labels) == n_before:  # The gradient is not finite.
                break
        return fits

    def _run_length(self, strengths: np.ndarray) -> int:
        """A run ends at half its first strength, beyond which a forecast is poor. Its residuals and
        gradients take less memory than ``X`` does, unless they are small."""
        design = self._problem.design
        room = 1 + max(design.entries, 10**6) // (design.n_samples + design.n_features)
        if design.n_features <= _SPARE_FEATURES:
            return int(np.count_nonzero(strengths[:room]))
        return int(np.count_nonzero(strengths[:room] >= strengths[0] / 2))

    def _ratios(self, gradients: np.ndarray, strength: float) -> np.ndarray:
        """Gradient over penalty. A feature at zero would leave it if that were over 1."""
        ratios = self._problem.penalty.outward_slopes(gradients)
        ratios /= strength * self._problem.penalty.l1
        return ratios

    def _near_misses(
        self, labels: np.ndarray, gradients: np.ndarray, strengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features outside the working set that may be near to free, and their ratios in each
        model. Most are ruled out first, by their extreme gradients alone."""
        sizes = np.maximum(gradients.max(axis=0), -gradients.min(axis=0))
        near = ~(sizes < NEAR * strengths[-1] * self._problem.penalty.l1)
        near[labels] = False
        outside = np.flatnonzero(near)
        penalty = self._problem.penalty.select(outside)
        slopes = penalty.outward_slopes(gradients[:, outside])
        return outside, slopes / (strengths[:, None] * penalty.l1)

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

    def _trend(self, labels: np.ndarray) -> Trend | None:
        last, earlier = self._last, self._earlier
        if last is None or earlier is None:
            return None
        coef = np.zeros(len(earlier.gradient))
        coef[earlier.labels] = earlier.values
        return Trend((earlier.strength, last.strength), coef[labels], earlier.gradient[labels])

    def _working_set(self, kept: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """``kept``, the features without an L1 penalty, and the others that are nearest to free."""
        l1 = self._problem.penalty.l1
        if self._problem.design.n_features <= _SPARE_FEATURES:
            return np.flatnonzero(l1 < np.inf)
        chosen = l1 == 0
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
        n_passed = count if passes.all() else int(passes.argmin())
        figures = optimalities.tolist(), np.maximum(run.n_steps, 1).tolist(), bounds.tolist()
        fits = [
            Solution(labels[used], coef[used], shape, "converged", optimality, n_iter, bound)
            for coef, used, optimality, n_iter, bound in zip(
                run.coefs[:n_passed], run.coefs != 0, *figures, strict=False
            )
        ]
        for at in range(max(n_passed - 2, 0), n_passed):
            self._record(_Checked(strengths[at], fits[at].labels, fits[at].values, gradients[at]))
        return fits

    def _record(self, model: _Checked) -> None:
        self._earlier, self._last = self._last, model
