"""Expectation-maximisation, for data with missing entries.

The E-step replaces ``S`` by the covariance that the current model expects of the complete data, and
the M-step is a graphical lasso on that. The result is optimal for its own expected covariance.

Each variable's penalties grow with its expected deviation, over that of its observed entries. With
fixed penalties, inflating a variance would make that variable's edges cheap, and a column with many
holes would become a hidden factor of all the others, filled with wild values.

Where much is missing the rounds converge slowly, so each starts from an extrapolation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._reporting.progress import progress
from ..._runtime.tasks import sending_once
from .._dual.extrapolation import shortest_combination
from .._linalg.indexing import keys
from .._linalg.precision import Precision
from .._problem.component import SINGULAR, Check, Solution, UnboundedError
from .._problem.holes import NotDefiniteError
from .._problem.likelihood import trace
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.sources import Covariance
from .._problem.sources.corrected import corrected
from .._screening.screen import screen
from .driver import solve
from .small import SmallSolver, largest_small, may_lead
from .tracking import Tracker

# An M-step's tolerance, as a share of the last round's change. A larger share saves sweeps, but its
# noise spoils the extrapolation.
_FORCING, _FIRST_CHANGE = 0.1, 0.1
# The tracker makes the M-steps until a round's change is this share of tol. With a larger share the
# check that follows often fails, which costs a whole solve.
_TRACKED = 0.1
_DEPTH = 5  # Rounds that an extrapolation combines.
# Where the observed entries are linearly dependent, the rounds raise a diagonal without end. The
# E-step's rounding hides that before the solvers' own limit is reached.
_DIVERGED = SINGULAR / 1e4


class _Model(NamedTuple):
    """A Gaussian, in deviations of the observed entries. Its edges are sorted by their keys."""

    shift: np.ndarray
    """Its mean, less that of the observed entries."""

    precision: Precision

    def vector(self, edges: Precision) -> np.ndarray:
        """Its numbers, with one for each of the ``edges`` of another model."""
        rows, columns, values, diagonal = self.precision
        own, wanted = np.append(keys(rows, columns), -1), keys(edges.rows, edges.columns)
        at = own[:-1].searchsorted(wanted)
        values = np.append(values, [0])[at] * (own[at] == wanted)
        return np.concatenate([self.shift, diagonal, values])


def solve_em(
    problem: Problem, alpha: float, options: Options, start: Precision | None = None
) -> Solution:
    """A fixed point, with its own mean. The problem is not convex, so nothing bounds its error."""
    steps, history = _Steps(problem, alpha, options), History()
    model = None if start is None else steps.scaled(np.zeros(problem.size), start)
    rounds: list[tuple[_Model, _Model]] = []
    changes, converged, distance = [_FIRST_CHANGE], False, np.inf
    with progress(options.verbose, "EM", unit="round") as bar:
        for history.cycle in range(1, options.max_iter + 1):
            tol = max(options.tol, _FORCING * changes[-1])
            with options.callbacks.cycle(), sending_once():  # Each round has other data to send.
                try:
                    expected = steps.expect(model)
                except NotDefiniteError:  # An extrapolation need not be a Gaussian at all.
                    model, rounds, steps.tracker = steps.solved, [], None
                    expected = steps.expect(model)
                result = steps.maximise(expected, model, tol)
            if model is not None:
                after = result.vector(result.precision)
                moved = np.abs(after - model.vector(result.precision))
                changes.append(moved.sum() / np.abs(after[problem.size :]).sum())
                converged = steps.kept_start(result, moved, options.tol)
                rounds = [*rounds[1 - _DEPTH :], (model, result)]
                if moved.sum() > distance:  # Growing steps would be extrapolated backwards.
                    del rounds[:-1]
                distance = moved.sum()
            if result is not steps.solved:
                stalled = len(changes) > 2 * _DEPTH and changes[-1] > min(changes[2:-_DEPTH])
                if stalled or changes[-1] <= _TRACKED * options.tol:
                    steps.tracker = None
            bar.advance(1, f"round {history.cycle}: change {changes[-1]:.2e}")
            history.record(0, result.precision.n_nonzero, result.precision.n_nonzero)
            if converged or options.callbacks.stopped:
                break
            model = _extrapolated(rounds) if len(rounds) > 1 else result
    if result is not steps.solved:
        steps.tracker = None
        steps.maximise(expected, result, tol)
    solution = steps.result(expected if converged else None)
    history.amend(solution.checks[-1].objective, solution.checks[-1].optimality)
    return replace(solution, n_iter=history.cycle, history=history.columns())


def _extrapolated(rounds: list[tuple[_Model, _Model]]) -> _Model:
    """Anderson's guess from each round's start and result, with the last result's signs."""
    last, edges = rounds[-1][1], rounds[-1][1].precision
    starts, results = np.array([[m.vector(edges) for m in each] for each in rounds]).swapaxes(0, 1)
    guess = results[-1] + shortest_combination(results - starts)[0] @ (results - results[-1])
    shift, diagonal, values = np.split(guess, [edges.size, 2 * edges.size])
    if not (diagonal > 0).all():
        return last
    kept = values * edges.values > 0
    return _Model(shift, Precision(edges.rows[kept], edges.columns[kept], values[kept], diagonal))


class _Expected(NamedTuple):
    """The result of an E-step."""

    problem: Problem
    """The M-step's, in units in which its variances are always the same."""

    stretch: np.ndarray
    """Those units, in the incomplete problem's."""

    covariance: Covariance
    """In the data's units."""

    offset: float


class _Steps:
    """The E-steps and M-steps of one fit."""

    def __init__(self, problem: Problem, alpha: float, options: Options) -> None:
        assert problem.incomplete is not None
        self.problem, self.alpha = problem, alpha
        self.samples, self.centre, pinned = problem.incomplete
        self.options = replace(
            options, residual_slack=1.0, verbose=max(options.verbose - 1, 0), callbacks=Callbacks()
        )
        self.units = np.ones(problem.size) if problem.units is None else problem.units
        self.varying = problem.variances > 0
        self.deviations = np.sqrt(np.where(self.varying, problem.variances, 1))
        self.varying[pinned] = False
        sweeps = may_lead(alpha, self.options)
        self.small = sweeps and problem.size <= largest_small(options)
        tracks = sweeps and self.samples.keep_matrix and not self.small
        self.tracker = Tracker(alpha, options) if tracks else None
        self.solved: _Model | None = None
        """The last result of a whole solve. Unlike a tracker's, it is known to be a Gaussian."""

        # A penalty on the diagonal adds to each variance. A hole's expected variance includes that
        # already, so the E-step adds it for the observed entries alone, and the M-step has none.
        self.ridge = problem.diagonal_penalty(alpha)
        self.complete = replace(
            problem,
            variances=problem.variances + self.ridge,
            penalize_diagonal=False,
            incomplete=None,
        )

    def scaled(self, shift: np.ndarray, precision: Precision) -> _Model:
        """The model with a precision in the problem's units."""
        return _Model(shift, Precision.summed(*precision.scaled(self.deviations)))

    def location(self, model: _Model) -> np.ndarray:
        return self.problem.location + model.shift * self.deviations * self.units

    def expect(self, model: _Model | None) -> _Expected:
        """The E-step. None stands for the model without edges."""
        problem, samples, seen = self.problem, self.samples, self.samples.observed_shares
        if model is None:
            variances = problem.variances * self.units**2
            covariance, offset = Covariance(problem.source, variances, problem.location), 0.0
            added, stretch = self.ridge, np.ones(problem.size)
        else:
            precision = model.precision.scaled(1 / (self.deviations * self.units)).to_csr()
            covariance, offset = samples.expected_covariance(
                self.centre, self.location(model), precision
            )
            unconnected = (problem.variances + (1 - seen) * self.ridge) * self.units**2
            squares = np.divide(
                covariance.variances, unconnected, out=np.ones(problem.size), where=self.varying
            )
            added, stretch = seen * self.ridge * squares, np.sqrt(squares)
        source = covariance.source
        if added.any():
            source = corrected(covariance, added * self.units**2, samples.keep_matrix).source
        return _Expected(replace(self.complete, source=source), stretch, covariance, offset)

    def maximise(self, expected: _Expected, model: _Model | None, tol: float) -> _Model:
        """The M-step. A small one costs less than an E-step, and is always solved in full."""
        problem, alpha = expected.problem, self.alpha
        options = self.options if self.small else replace(self.options, tol=tol)
        start = model and model.precision.scaled(expected.stretch / self.deviations)
        shift = (expected.covariance.location - problem.location) / self.deviations / self.units
        if self.tracker and self.solved and start:
            if precision := self.tracker.follow(problem, start):
                return self.scaled(shift, precision.scaled(1 / expected.stretch))
            self.tracker = None
        solution = None
        if self.small:
            (solution,) = SmallSolver(problem, options, start).solve([alpha], watched=False)
        self.solution = solution or solve(
            problem, alpha, screen(problem, alpha, options), options, start
        )
        self.solved = self.scaled(shift, self.solution.precision.scaled(1 / expected.stretch))
        if self.solved.precision.diagonal.max() > _DIVERGED:
            raise UnboundedError
        return self.solved

    def kept_start(self, result: _Model, moved: np.ndarray, tol: float) -> bool:
        """Whether the M-step found that its start met ``tol``, and the mean has settled too."""
        # Components with a closed form are solved again, and the rounding of S moves A.
        allowed = max(_TRACKED * tol, 1e-14 * result.precision.diagonal.max() ** 2)
        shifts, entries = np.split(moved, [self.problem.size])
        met = self.solution.converged and self.solution.checks[-1].optimality <= tol
        return result is self.solved and met and entries.max() <= allowed and shifts.max() <= tol

    def result(self, expected: _Expected | None) -> Solution:
        """The last solve's model, judged on the observed entries.

        If it has converged, ``expected`` is the E-step that it was checked on.
        """
        model, solution, converged = self.solved, self.solution, expected is not None
        assert model is not None
        precision = model.precision.scaled(1 / self.deviations)
        if expected is not None:
            optimality = solution.checks[-1].optimality
        else:  # Block descent first checks its start.
            expected, options = self.expect(model), replace(self.options, solver="bcd", max_iter=1)
            problem, start = expected.problem, precision.scaled(expected.stretch)
            pairs = screen(problem, self.alpha, options).including(problem, *start[:2])
            optimality = solve(problem, self.alpha, pairs, options, start).checks[0].optimality
        logdet = solution.checks[-1].logdet
        logdet += float(np.log(precision.diagonal / solution.precision.diagonal).sum())
        unscaled, location = precision.scaled(1 / self.units), self.location(model)
        _, _, products, squares = unscaled.scaled(expected.covariance.location - location)
        linear = trace(expected.covariance, unscaled) + squares.sum() + 2 * products.sum()
        linear += expected.offset + self.problem.penalty(self.alpha, precision)
        moments = location, self.complete.variances * expected.stretch**2
        checks = [Check(optimality, np.inf, float(linear), logdet)]
        return replace(
            solution, precision=precision, checks=checks, converged=converged, moments=moments
        )
