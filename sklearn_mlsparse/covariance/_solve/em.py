"""Expectation-maximisation, for data with missing entries.

The E-step replaces ``S`` by the covariance that the current model expects of the complete data, and
the M-step is a graphical lasso on that. Each round lowers the penalised misfit of the observed
entries. Its gradient is that of the M-step's objective, so a model that is optimal for its own
expected covariance is a stationary point.

Where much is missing the rounds converge slowly. A round then starts from an extrapolation of the
last few, and is kept only if it lowers the objective too.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._reporting.progress import progress
from ..._runtime.tasks import sending_once
from .._linalg.precision import Precision
from .._problem.component import Check, Solution
from .._problem.holes import Conditional
from .._problem.likelihood import trace
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .._screening.screen import screen
from .anderson import Anderson, Gaussian
from .driver import solve
from .stationarity import optimality_of

# An M-step's tolerance, as a share of tol. A larger share makes M-steps cheaper, but leaves less of
# tol for the change in S between two rounds, and so takes more rounds.
_M_STEP_SHARE = 0.5
# While the model is far from stationary, an M-step need only cut its residual to this share. A
# larger one saves sweeps, but its noise spoils the extrapolation.
_FORCING = 0.02
# Rounds are extrapolated once one leaves more than this share of the residual. Each then takes a
# second E-step and screen, which faster convergence would not repay.
_SLOW_RATE = 0.3


class _Round(NamedTuple):
    """A model, and the complete-data problem that it expects."""

    model: Gaussian
    expected: Problem
    screened_pairs: ScreenedPairs
    check: Check
    mean_settled: bool


def solve_em(
    problem: Problem, alpha: float, options: Options, start: Precision | None = None
) -> Solution:
    """A stationary point, with its own mean. Nothing bounds its objective's error."""
    steps, history, slow = _Steps(problem, alpha, options), History(), False
    checks: list[Check] = []
    deviations = np.sqrt(np.where(problem.variances > 0, problem.variances, 1))
    anderson = Anderson(deviations * steps.units, deviations)
    last: _Round | None = None
    with progress(options.verbose, "EM", unit="round") as bar:
        for history.cycle in range(1, options.max_iter + 1):
            with options.callbacks.cycle(), sending_once():  # Each round has other data to send.
                last = steps.first(start) if last is None else steps.next(last, anderson, slow)
            check, precision = last.check, last.model.precision
            slow = slow or (bool(checks) and check.optimality > _SLOW_RATE * checks[-1].optimality)
            checks.append(check)
            n_free = problem.size + 2 * len(last.screened_pairs.rows)
            history.record(0, n_free, precision.n_nonzero, check.objective, check.optimality)
            bar.advance(1, f"round {history.cycle}: residual {check.optimality:.2e}")
            converged = check.optimality <= options.tol and last.mean_settled
            if converged or options.callbacks.stopped:
                break
    assert last is not None
    return Solution(
        precision, checks, converged, history.cycle, history.columns(), last.model.location
    )


class _Steps:
    """The E-steps and M-steps of one fit."""

    def __init__(self, problem: Problem, alpha: float, options: Options) -> None:
        self.problem, self.alpha, self.tol = problem, alpha, options.tol
        self.units = 1.0 if problem.units is None else problem.units
        self.options = replace(
            options,
            tol=_M_STEP_SHARE * options.tol,
            residual_slack=1.0,
            verbose=max(options.verbose - 1, 0),
            callbacks=Callbacks(),
        )

    def first(self, start: Precision | None) -> _Round:
        expected = replace(self.problem, incomplete=None)
        if start is not None:
            expected = self._e_step(Gaussian(expected.location, start))[0]
        return self._m_step(expected, None, start, 0.0)

    def next(self, last: _Round, anderson: Anderson, extrapolate: bool) -> _Round:
        """A round from an extrapolated model if that lowers the objective, and else a plain one."""
        start, residual = last.model.precision, last.check.optimality
        if extrapolate and (guess := anderson.guess()):
            with suppress(ValueError):  # The guess may be no Gaussian at all.
                trial = self._m_step(self._e_step(guess)[0], None, start, residual)
                if trial.check.objective <= last.check.objective:
                    anderson.add(guess, trial.model)
                    return trial
            anderson.forget()
        plain = self._m_step(last.expected, last.screened_pairs, start, residual)
        anderson.add(last.model, plain.model)
        return plain

    def _m_step(
        self,
        expected: Problem,
        screened_pairs: ScreenedPairs | None,
        start: Precision | None,
        residual: float,
    ) -> _Round:
        """Solve the ``expected`` problem, and judge the result by an E-step of its own."""
        problem, alpha, options = self.problem, self.alpha, self.options
        screened_pairs = screened_pairs or screen(expected, alpha, options)
        loose = replace(
            options, residual_slack=float(np.clip(_FORCING * residual / options.tol, 1, 100))
        )
        solution = solve(expected, alpha, screened_pairs, loose, start)
        location, precision = model = Gaussian(expected.location, solution.precision)

        expected, conditional = self._e_step(model)
        screened_pairs = screen(expected, alpha, options)
        optimality = optimality_of(expected, alpha, screened_pairs, precision, options)
        shift = (expected.location - location) / self.units
        linear = _misfit_less_logdet(problem, expected, conditional, shift, precision)
        linear += problem.penalty(alpha, precision)
        check = Check(optimality, np.inf, linear, solution.checks[-1].logdet)
        mean_settled = bool((np.abs(shift) <= self.tol * np.sqrt(expected.variances)).all())
        return _Round(model, expected, screened_pairs, check, mean_settled)

    def _e_step(self, model: Gaussian) -> tuple[Problem, Conditional]:
        """The complete-data problem that this model expects, in the same units."""
        problem, precision = self.problem, model.precision
        assert problem.incomplete is not None
        samples, centre, pinned = problem.incomplete
        if problem.units is not None:
            precision = precision.scaled(1 / problem.units)
        covariance, conditional = samples.expected_covariance(
            centre, model.location, precision.to_csr()
        )
        expected = replace(problem, **covariance._asdict(), incomplete=None).in_units(problem.units)
        expected.variances[pinned] = problem.variances[pinned]
        return expected, conditional


def _misfit_less_logdet(
    problem: Problem,
    expected: Problem,
    conditional: Conditional,
    shift: np.ndarray,
    precision: Precision,
) -> float:
    """The mean over the rows of their squared distance and of ``logdet A_mm``.

    The distances come from ``tr(S A)``, to which each missing entry's variance adds exactly 1.
    ``shift`` is how far the mean of the expected ``S`` lies from the model's. The logarithms stay
    in the data's units, so that ``in_data_units`` makes the objective the user's.
    """
    assert problem.incomplete is not None
    samples = problem.incomplete.samples
    assert samples.holes is not None
    _, _, products, squares = precision.scaled(shift)
    distances = trace(expected, precision) + squares.sum() + 2 * products.sum()
    return float(distances + samples.mean(conditional.logdets - samples.holes.counts))
