"""Runs of penalties: solved on one working set by the compiled loop, and checked together.

The loop sees only its working set. One product of ``X`` with all of a run's residuals then gives
each model's whole gradient, from which it is judged by the same two figures as a single fit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...multilevel import _largest
from .._compiled.loop import assess_run
from .._compiled.run import Run, Trend, can_compile, is_affordable, solve_run
from .._design.batched import dot_many
from .._problem.accuracy import ROUNDING
from .._problem.iterate import Iterate, Problem
from .options import MARGIN, Options
from .solution import Solution
from .stopping import allowed_share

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


class _Gradients(NamedTuple):
    """The gradients of a run's models, in all the variables that could be near to free."""

    labels: np.ndarray
    values: np.ndarray  # By model, and by place in ``labels``.


class RunSolver:
    """Goes on from the last two checked models. It keeps nothing else from run to run."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._shape, self._penalty = problem.null_gradient.shape, problem.penalty
        if problem.loss.n_outputs > 1:
            self._penalty = problem.penalty_on(
                np.arange(problem.null_gradient.size, dtype=np.int64)
            )
        self._last: _Checked | None = None
        self._earlier: _Checked | None = None

    @staticmethod
    def suits(problem: Problem, options: Options) -> bool:
        """Whether the options allow it, and the compiled loop serves this problem."""
        allowed = options.mixed and options.acceleration == "multilevel"
        return allowed and can_compile(problem)

    def go_on_from(self, iterate: Iterate) -> None:
        """Take up a model that was found by other means."""
        labels, gradient = iterate.support, iterate.gradient().ravel()
        self._record(_Checked(iterate.strength, labels, iterate.coef.ravel()[labels], gradient))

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
        n_intercepts = problem.free_intercept * problem.loss.n_outputs
        while len(labels) > n_intercepts and is_affordable(problem, labels, count):
            variables, coef = problem.variable_set(labels), np.zeros(len(labels))
            coef[labels.searchsorted(start.labels)] = start.values
            run = solve_run(
                problem,
                variables,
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
            gradients = self._gradients(run, labels, strengths[-1])
            outside, ratios = self._near_misses(labels, gradients, strengths[: len(run.coefs)])
            is_complete = ratios.max(axis=1, initial=0) <= 1
            fits = self._accept(run, labels, gradients, is_complete, strengths, references)
            if fits or is_complete[0]:
                break
            # Even the first model missed a feature. Go on from it, with a larger working set.
            start = _Checked(strengths[0], labels, run.coefs[0], self._whole(gradients, 0))
            peaks, n_before = np.zeros(len(start.gradient)), len(labels)
            peaks[outside] = ratios.max(axis=0)
            labels = self._working_set(labels, peaks)
            if len(labels) == n_before:  # The gradient is not finite.
                break
        return fits

    def _run_length(self, strengths: np.ndarray) -> int:
        """A run's residuals and gradients take less memory than ``X``, unless they are small."""
        design = self._problem.design
        per_model = self._problem.loss.n_outputs * (design.n_samples + design.n_features)
        room = 1 + max(design.entries, 10**6) // per_model
        if design.n_features <= _SPARE_FEATURES:
            return int(np.count_nonzero(strengths[:room]))
        return int(np.count_nonzero(strengths[:room] >= _SPAN * strengths[0]))

    @cached_property
    def _largest_gradients(self) -> np.ndarray:
        """By feature, a bound on the gradient of any model. No residual is above its weight."""
        design, weights = self._problem.design, self._problem.loss.sample_weight
        lines, which, _ = design.columns(np.arange(design.n_features + 1, dtype=np.int64))
        return lines.weigh(which, weights, design.n_threads)[1]

    def _gradients(self, run: Run, labels: np.ndarray, strength: float) -> _Gradients:
        """One product with ``X``. It leaves out the sparse columns that are too short to come near
        to their penalties, in this run, which ends at ``strength``, or in the next."""
        design, (n_outputs, width) = self._problem.design, self._shape
        residuals = run.residuals.reshape(-1, design.n_samples)
        if not design.sparse:
            values = design.correlate(residuals).reshape(len(run.coefs), -1)
            return _Gradients(np.arange(n_outputs * width, dtype=np.int64), values)
        wanted = ~(self._largest_gradients < _NEAR * _SPAN * strength * self._problem.penalty.l1)
        wanted[labels % width] = True
        features = np.flatnonzero(wanted)
        lines, which, _ = design.columns(features)
        values = np.empty((len(residuals), len(features)))
        dot_many(lines, which, residuals, values, design.n_threads)
        labels = (width * np.arange(n_outputs, dtype=np.int64)[:, None] + features).ravel()
        return _Gradients(labels, values.reshape(len(run.coefs), -1))

    def _whole(self, gradients: _Gradients, model: int) -> np.ndarray:
        """One model's gradient by label, with zero for the columns that were left out."""
        gradient = np.zeros(len(self._penalty.l1))
        gradient[gradients.labels] = gradients.values[model]
        return gradient

    def _ratios(self, gradient: np.ndarray, strength: float) -> np.ndarray:
        """Gradient over penalty. A variable at zero would leave it if that were over 1."""
        ratios = self._penalty.outward_slopes(gradient)
        ratios /= strength * self._penalty.l1
        return ratios

    def _near_misses(
        self, labels: np.ndarray, gradients: _Gradients, strengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variables outside the working set that may be near to free, and their ratios in each
        model. Most are ruled out first, by their extreme gradients alone."""
        sizes = np.maximum(gradients.values.max(axis=0), -gradients.values.min(axis=0))
        near = ~(sizes < _NEAR * strengths[-1] * self._penalty.l1[gradients.labels])
        near[gradients.labels.searchsorted(labels)] = False
        outside = gradients.labels[near]
        penalty = self._penalty.select(outside)
        slopes = penalty.outward_slopes(gradients.values[:, near])
        return outside, slopes / (strengths[:, None] * penalty.l1)

    def _forecast(self, strength: float) -> np.ndarray:
        """Each variable's largest ratio down to ``strength``, if its gradient keeps to its line."""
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
        """``kept``, the variables without an L1 penalty, and the others nearest to free."""
        l1 = self._penalty.l1
        if self._problem.design.n_features <= _SPARE_FEATURES:
            return np.flatnonzero(l1 < np.inf)
        chosen = l1 == 0
        chosen[kept] = True
        ratios[chosen] = 0
        near = np.flatnonzero(ratios >= _NEAR)
        chosen[near[_largest(ratios[near], 2 * len(kept) + _SPARE_FEATURES)]] = True
        return np.flatnonzero(chosen)

    def _accept(
        self,
        run: Run,
        labels: np.ndarray,
        gradients: _Gradients,
        is_complete: np.ndarray,
        strengths: np.ndarray,
        references: np.ndarray,
    ) -> list[Solution]:
        """The models before the first that fails. Where a model ``is_complete``, the variables
        outside the working set add nothing to its violation or to its gap."""
        count, tol, shape = len(run.coefs), self._options.tol, self._shape
        objectives, violations, gaps = assess_run(
            penalty=self._penalty.select(labels),
            strengths=strengths[:count],
            coefs=run.coefs,
            gradients=gradients.values.take(gradients.labels.searchsorted(labels), axis=1),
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
            gradient = self._whole(gradients, at)
            self._record(_Checked(strengths[at], fits[at].labels, fits[at].values, gradient))
        return fits

    def _record(self, model: _Checked) -> None:
        self._earlier, self._last = self._last, model
