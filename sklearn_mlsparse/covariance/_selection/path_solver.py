"""Fitting one problem along falling penalties, each from the solutions before it."""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from ..._estimators.parameters import check_number
from .._linalg.precision import Precision
from .._problem.component import Solution, UnboundedError
from .._problem.diagnosis import explained
from .._problem.options import Options
from .._problem.problem import Problem
from .._solve.driver import solve
from .._solve.em import solve_em
from .._solve.small import SmallSolver, largest_small, may_lead
from .shared_screen import SharedScreen
from .tally import Tally

_AUTO_EDGES = 125_000  # Every pair of 500 variables, so that small problems have no limit.
_AUTO_EDGES_PER_VARIABLE = 5
# A small problem's penalties are solved in runs with about this many entries in all: milliseconds
# of work. Longer runs free the GIL for longer, and waste more when the caller stops early.
_RUN_ENTRIES = 6000


def check_max_edges(max_edges: Any, size: int) -> float:
    """The most edges that a model of ``size`` variables may have."""
    if max_edges is None:
        return np.inf
    if isinstance(max_edges, str):
        if max_edges != "auto":
            raise ValueError(f"max_edges must be 'auto', None or an integer; got {max_edges!r}.")
        return max(_AUTO_EDGES, _AUTO_EDGES_PER_VARIABLE * size)
    check_number("max_edges", max_edges, 0, integer=True)
    return int(max_edges)


class PathSolver:
    """Fits, and does not score. Its solutions are in the problem's units.

    ``last`` is the model from which :meth:`follow` goes on, and ``obstacle`` says why it stopped
    short. ``tally`` counts the fits.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        max_edges: float,
        last: Precision | None = None,
    ) -> None:
        self.problem, self.options, self.max_edges = problem, options, max_edges
        self.screen, self.tally = SharedScreen(problem, options), Tally()
        self.obstacle: str | None = None
        self.last = last
        self._provided: dict[float, Solution] = {}
        self._small: SmallSolver | None = None
        self._fits_small = problem.size <= largest_small(options) and problem.incomplete is None

    def provide(self, alpha: float, solution: Solution) -> None:
        """Use this solution at ``alpha``, in place of a fit."""
        self._provided[alpha] = solution

    def solve(self, alpha: float, start: Precision | None = None) -> Solution:
        """One fit, with its history. Without a ``start``, it is the plain estimator's."""
        self.problem.check_alpha(alpha)
        solution = None
        if self._is_small(alpha):
            (solution,) = SmallSolver(self.problem, self.options, start).solve([alpha], True)
        solution = solution or self._solve_in_parts(alpha, start)
        self.tally.count(solution)
        return solution

    def follow(self, alphas: np.ndarray, spare_first: bool = False) -> Iterator[Solution]:
        """Solve at each of the falling ``alphas``, until a limit is met and ``obstacle`` says so.

        With ``spare_first`` the first model may pass ``max_edges``, so that there is one to choose.
        If the very first penalty has no solution within memory, that is an error. The solutions
        need not have a history.
        """
        self.obstacle = None
        ahead: list[Solution | None] = []
        for index, alpha in enumerate(alphas.tolist()):
            try:
                self.problem.check_alpha(alpha)
                ahead = ahead or self._solve_small(alphas[index:])
                solution = ahead.pop(0)
                if solution is None:
                    if self.problem.incomplete is None:
                        self.screen.look_ahead(alphas[index:], self.max_edges)
                    solution = self._solve_in_parts(alpha, self.last)
            except (MemoryError, ValueError) as error:
                expected = alpha == 0 or isinstance(error, MemoryError | UnboundedError)
                if not (expected and self.last):
                    raise
                self.obstacle = f"alpha={alpha:.4g} could not be fitted. {error}"
                return
            self.tally.count(solution)
            n_edges = len(solution.precision.values)
            if n_edges > self.max_edges and not (spare_first and index == 0):
                self.obstacle = (
                    f"the model at alpha={alpha:.4g} has {n_edges} edges, and "
                    f"max_edges={self.max_edges}. Raise max_edges to go further."
                )
                return
            self.last = solution.precision
            yield solution

    def _is_small(self, alpha: float) -> bool:
        """Whether the compiled routine can do the whole of this fit."""
        return self._fits_small and may_lead(alpha, self.options) and alpha not in self._provided

    def _solve_small(self, alphas: np.ndarray) -> list[Solution | None]:
        """Solutions at some leading ``alphas``, or None for each that needs the general driver."""
        watched, size = bool(self.options.verbose), self.problem.size
        length = 1 if watched else max(2 * _RUN_ENTRIES // (size * (size + 1)), 1)
        run = list(takewhile(self._is_small, alphas[:length].tolist()))
        if not run:
            return [None]
        if self._small is None:
            self._small = SmallSolver(self.problem, self.options, self.last)
        return self._small.solve(run, watched)

    def _solve_in_parts(self, alpha: float, start: Precision | None) -> Solution:
        """Screen, split and solve: for any problem."""
        problem, options = self.problem, self.options
        try:
            if problem.incomplete is not None:
                return solve_em(problem, alpha, options, start)
            solution = self._provided.get(alpha) or solve(
                problem, alpha, self.screen.at(alpha), options, start
            )
        except UnboundedError as error:
            raise explained(error, problem, alpha) from None
        return solution
