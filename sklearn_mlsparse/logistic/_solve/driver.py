"""The solver's outer loop: iterate until a check of the finest level ends it."""

import numpy as np

from ..._estimators.callbacks import Callbacks
from ..._reporting.history import History
from ..._reporting.progress import Progress
from .._problem.iterate import Iterate, Problem
from .choice import Relaxations
from .finest import FinestLevel, Status
from .options import Options
from .schedules import MultilevelSchedule, PlainSchedule
from .solution import Solution

__all__ = ["Options", "Solver"]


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
        iterate, options, callbacks = self.iterate, self.options, callbacks or Callbacks()
        iterate.set_strength(strength)
        if self.problem.null_point.value <= iterate.objective():
            iterate.reset()
        relaxations = Relaxations(iterate, options, self._random)
        finest = FinestLevel(iterate, relaxations, options)
        if finest.status == "running":
            if guess is not None:
                iterate.jump(*guess)
            finest.check()

        schedule: MultilevelSchedule | PlainSchedule
        if options.acceleration == "multilevel":
            schedule = MultilevelSchedule(finest, relaxations, options)
        else:
            schedule = PlainSchedule(finest, relaxations, options)
            if finest.status == "running" and options.acceleration == "continuation":
                schedule.approach()
        while finest.status == "running" and finest.n_iter < options.max_iter:
            done = finest.n_iter
            with callbacks.cycle():
                schedule.advance()
            progress.advance(
                finest.n_iter - done,
                f"cycle {finest.n_iter}: {iterate.n_nonzero()} non-zeros, "
                f"optimality {finest.optimality:.2e}",
            )
            if callbacks.stopped:
                break
        self.status, error_bound = finest.conclude(callbacks.stopped)
        self.optimality, self.history = finest.optimality, finest.history
        self.error_bound, self.n_iter = error_bound / (strength or 1), max(finest.n_iter, 1)

    def solution(self) -> Solution:
        """The result of the last solve."""
        labels, coef = self.iterate.support, self.iterate.coef
        figures = self.status, self.optimality, self.n_iter, self.error_bound
        return Solution(labels, coef.ravel()[labels], (len(coef), coef.shape[1]), *figures)
