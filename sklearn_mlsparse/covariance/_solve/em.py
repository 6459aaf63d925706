"""Expectation-maximisation, for data with missing entries.

The E-step replaces ``S`` by the covariance that the current model expects of the complete data, and
the M-step is a graphical lasso on that. Each round lowers the penalised misfit of the observed
entries. Its gradient is that of the M-step's objective, so a model that is optimal for its own
expected covariance is a stationary point.
"""

from dataclasses import replace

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
from .._screening.screen import screen
from .driver import solve
from .stationarity import optimality_of

# An M-step's tolerance, as a share of tol. A larger share makes M-steps cheaper, but leaves less of
# tol for the change in S between two rounds, and so takes more rounds.
_M_STEP_SHARE = 0.25


def solve_em(
    problem: Problem, alpha: float, options: Options, start: Precision | None = None
) -> Solution:
    """A stationary point, with its own mean. Nothing bounds its objective's error."""
    inner = replace(
        options,
        tol=_M_STEP_SHARE * options.tol,
        verbose=max(options.verbose - 1, 0),
        callbacks=Callbacks(),
    )
    expected = replace(problem, incomplete=None)
    if start is not None:
        expected = _e_step(problem, problem.location, start)[0]
    screened_pairs = screen(expected, alpha, inner)
    history, checks = History(), []
    with progress(options.verbose, "EM", unit="round") as bar:
        for history.cycle in range(1, options.max_iter + 1):
            with options.callbacks.cycle(), sending_once():  # Each round has other data to send.
                solution = solve(expected, alpha, screened_pairs, inner, start)
                start, location = solution.precision, expected.location
                expected, conditional = _e_step(problem, location, start)
                screened_pairs = screen(expected, alpha, inner)
                optimality = optimality_of(expected, alpha, screened_pairs, start, inner)

            shift = (expected.location - location) / (1 if problem.units is None else problem.units)
            linear = _misfit_less_logdet(problem, expected, conditional, shift, start)
            linear += problem.penalty(alpha, start)
            checks.append(Check(optimality, np.inf, linear, solution.checks[-1].logdet))
            n_free = problem.size + 2 * len(screened_pairs.rows)
            history.record(0, n_free, start.n_nonzero, checks[-1].objective, optimality)
            bar.advance(1, f"round {history.cycle}: residual {optimality:.2e}")
            mean_settled = (np.abs(shift) <= options.tol * np.sqrt(expected.variances)).all()
            converged = bool(optimality <= options.tol and mean_settled)
            if converged or options.callbacks.stopped:
                break
    return Solution(
        solution.precision, checks, converged, history.cycle, history.columns(), location=location
    )


def _e_step(
    problem: Problem, location: np.ndarray, precision: Precision
) -> tuple[Problem, Conditional]:
    """The complete-data problem that this model expects, in the same units."""
    assert problem.incomplete is not None
    samples, centre, pinned = problem.incomplete
    if problem.units is not None:
        precision = precision.scaled(1 / problem.units)
    covariance, conditional = samples.expected_covariance(centre, location, precision.to_csr())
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
