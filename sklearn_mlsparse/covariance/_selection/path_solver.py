"""Solving one problem at falling penalties, with a shared screen and warm starts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._estimators.parameters import check_number
from .._linalg.precision import Precision
from .._problem.component import Solution, UnboundedError
from .._problem.diagnosis import explained
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .._screening.screen import StrengthSample, pair_limit, screen
from .._solve.driver import solve
from .._solve.em import solve_em

_AUTO_EDGES = 125_000  # Every pair of 500 variables, so that small problems have no limit.
_AUTO_EDGES_PER_VARIABLE = 5
_PAIRS_PER_EDGE = 20  # A screen looks ahead to at most this many pairs for each edge allowed.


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


@dataclass
class Tally:
    """How many of a path's or a search's fits converged."""

    n_fits: int = 0
    n_failed: int = 0
    optimality: float = 0.0
    """The worst among those that did not."""

    def count(self, solution: Solution) -> None:
        failed = not solution.converged
        self.merge(Tally(1, int(failed), solution.checks[-1].optimality if failed else 0.0))

    def merge(self, other: "Tally") -> None:
        self.n_fits += other.n_fits
        self.n_failed += other.n_failed
        self.optimality = max(self.optimality, other.optimality)

    def subject(self, whole: str) -> str:
        return f"{self.n_failed} of the {whole}'s {self.n_fits} fits"


class PathSolver:
    """A problem, its screen so far, and the solutions that the next fit can start from.

    It fits and does not score. Its solutions are in the problem's units.
    """

    def __init__(self, problem: Problem, options: Options, max_edges: float) -> None:
        self.problem, self.options, self.max_edges = problem, options, max_edges
        self.floor = np.inf
        """The alpha of the screen, which serves every larger one."""

        self.screened_pairs = ScreenedPairs(
            np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), 0.0
        )
        self.strengths = np.empty(0)
        self.known: dict[float, Precision] = {}
        self.solved: dict[float, Solution] = {}
        """Solutions that are at hand without a fit."""

        self.tally = Tally()
        self.obstacle: str | None = None
        """Why ``follow`` last stopped short."""

    def cover(self, alpha: float) -> None:
        """Have the screen reach down to ``alpha``."""
        if alpha < self.floor:
            self.screened_pairs = screen(self.problem, alpha, self.options)
            self.strengths, self.floor = self.screened_pairs.strengths(self.problem), alpha

    def alpha_for(self, n_pairs: float) -> float:
        """About where that many pairs pass the screen, as far as memory allows."""
        size = self.problem.size
        n_pairs = min(n_pairs, pair_limit(self.problem, self.options) / 2)
        if n_pairs >= size * (size - 1) / 2:
            return 0.0
        return StrengthSample(self.problem, n_pairs).alpha_for(n_pairs)

    def solve(self, alpha: float, start: Precision | None = None) -> Solution:
        """Without a ``start``, this is the plain estimator's fit."""
        problem, options = self.problem, self.options
        problem.check_alpha(alpha)
        try:
            if problem.incomplete is not None:
                solution = solve_em(problem, alpha, options, start)
            elif alpha in self.solved:
                solution = self.solved[alpha]
            else:
                solution = solve(problem, alpha, self._screened_at(alpha), options, start)
        except UnboundedError as error:
            raise explained(error, problem, alpha) from None
        self.tally.count(solution)
        return solution

    def follow(self, alphas: np.ndarray, spare_first: bool = False) -> Iterator[Solution]:
        """Solve at each of the falling ``alphas``, until a limit is met and ``obstacle`` says so.

        With ``spare_first`` the first model may pass ``max_edges``, so that there is one to choose.
        If the very first penalty has no solution within memory, that is an error.
        """
        self.obstacle = None
        for index, alpha in enumerate(alphas.tolist()):
            try:
                if alpha < self.floor:
                    self._look_ahead(alphas[index:])
                solution = self.solve(alpha, self._start(alpha))
            except (MemoryError, ValueError) as error:
                expected = alpha == 0 or isinstance(error, MemoryError | UnboundedError)
                if not (expected and self.known):
                    raise
                self.obstacle = f"alpha={alpha:.4g} could not be fitted. {error}"
                return
            n_edges = len(solution.precision.values)
            if n_edges > self.max_edges and not (spare_first and index == 0):
                self.obstacle = (
                    f"the model at alpha={alpha:.4g} has {n_edges} edges, and "
                    f"max_edges={self.max_edges}. Raise max_edges to go further."
                )
                return
            above = sorted(other for other in self.known if other > alpha)
            for other in above[1:]:
                del self.known[other]
            self.known[alpha] = solution.precision
            yield solution

    def _screened_at(self, alpha: float) -> ScreenedPairs:
        if alpha < self.floor:  # No other penalty has asked for this screen, so it is not kept.
            return screen(self.problem, alpha, self.options)
        return self.screened_pairs.take(np.flatnonzero(self.strengths > alpha))

    def _look_ahead(self, alphas: np.ndarray) -> None:
        """Screen for all of ``alphas``, but for those that the walk is unlikely to reach."""
        lowest = self.alpha_for(_PAIRS_PER_EDGE * max(self.max_edges, self.problem.size))
        try:
            self.cover(float(alphas[alphas >= lowest].min(initial=alphas[0])))
        except MemoryError:
            self.cover(float(alphas[0]))

    def _start(self, alpha: float) -> Precision | None:
        """The solution above ``alpha``, or a mixture with the one below if that is known."""
        above = min((other for other in self.known if other >= alpha), default=None)
        below = max((other for other in self.known if other < alpha), default=0.0)
        if above is None or below == 0:
            return None if above is None else self.known[above]
        share = np.log(above / alpha) / np.log(above / below)
        return _mix(self.known[above], self.known[below], share)


def _mix(first: Precision, second: Precision, share: float) -> Precision:
    """``(1 - share) * first + share * second``."""
    return Precision.summed(
        np.concatenate([first.rows, second.rows]),
        np.concatenate([first.columns, second.columns]),
        np.concatenate([(1 - share) * first.values, share * second.values]),
        (1 - share) * first.diagonal + share * second.diagonal,
    )
