"""The solver's outer loop: iterate until a check of the finest level ends it."""

from collections.abc import Callable

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._reporting.progress import Progress
from .._problem.iterate import Iterate, Problem
from .choice import Relaxations
from .finest import FinestLevel
from .options import Options
from .record import Record, Status
from .schedules import MultilevelSchedule, PlainSchedule
from .solution import Solution


class Solver:
    """Holds an iterate, and takes it to the optimum at one penalty strength after another.

    After ``solve``, the results are ``iterate`` and the attributes below. Only the iterate
    carries over to the next solve: what a hard penalty taught the policies does not.
    """

    status: Status
    optimality: float
    error_bound: float  # On the objective over the strength, or the loss if there is no penalty.
    n_iter: int
    history: History

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.iterate = Iterate(problem)
        self._random = np.random.default_rng(options.seed)

    def solve(
        self,
        strength: float,
        progress: Progress,
        guess: tuple[np.ndarray, ...] | None = None,
        callbacks: Callbacks | None = None,
    ) -> None:
        """Start from the best of the iterate, the null model and a ``guess`` (labels, values)."""
        iterate, callbacks = self.iterate, callbacks or Callbacks()
        iterate.strength = strength
        record, advance = self._begin(guess)
        while record.status == "running" and record.n_iter < self.options.max_iter:
            done = record.n_iter
            with callbacks.cycle():
                advance()
            line = f"{iterate.n_nonzero()} non-zeros, optimality {record.optimality:.2e}"
            progress.advance(record.n_iter - done, f"cycle {record.n_iter}: {line}")
            if callbacks.stopped and record.status == "running":
                record.status = "stopped"
        self.error_bound, self.n_iter = record.conclude() / (strength or 1), max(record.n_iter, 1)
        self.status, self.optimality = record.status, record.optimality
        self.history = record.history

    def _begin(self, guess: tuple[np.ndarray, ...] | None) -> tuple[Record, Callable[[], None]]:
        """Go to the start. Returns the solve's record, and what takes it to the next check."""
        iterate, options = self.iterate, self.options
        if self.problem.null_point.value <= iterate.objective():
            iterate.reset()
        relaxations = Relaxations(iterate, options, self._random)
        finest = FinestLevel(iterate, relaxations, options)
        if finest.status == "running":
            if guess is not None:
                iterate.jump(*guess)
            finest.check()
        if options.acceleration == "multilevel":
            return finest, MultilevelSchedule(finest, relaxations, options).advance
        schedule = PlainSchedule(finest, relaxations, options)
        if finest.status == "running" and options.acceleration == "continuation":
            schedule.approach()
        return finest, schedule.advance

    def solution(self) -> Solution:
        """The result of the last solve."""
        labels, coef = self.iterate.support, self.iterate.coef
        figures = self.status, self.optimality, self.n_iter, self.error_bound
        return Solution(labels, coef.ravel()[labels], (len(coef), coef.shape[1]), *figures)


def solve_unpenalised(problem: Problem, options: Options) -> Solver:
    """Fit the model that has the features without an L1 penalty alone."""
    penalty = problem.penalty.unpenalised_only()
    solver = Solver(Problem(problem.design, problem.loss, penalty, problem.offset), options)
    solver.solve(1.0, Progress())
    return solver
