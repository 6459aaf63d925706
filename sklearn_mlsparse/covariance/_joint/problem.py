"""The joint problem of several groups: its exact screen, its split, and its solution."""

from dataclasses import replace

import numpy as np
from scipy.optimize import bisect

from ..._runtime.tasks import run_tasks
from .._linalg.indexing import distinct, from_keys, keys
from .._linalg.pairs import component_roots
from .._linalg.precision import Precision
from .._problem.budget import require_memory
from .._problem.component import Solution
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .._screening.screen import screen
from .._selection.grid import Grid
from .._selection.path_solver import PathSolver
from .._selection.tally import Tally
from .._solve.driver import assemble, unconnected
from .._solve.split import split
from .groups import naming
from .iterate import JointComponent, norms, soft
from .solver import needed_bytes, solve_component, sweep_type

# Small components are solved together, in pieces of about this many variables, and a problem of up
# to this many is not split. Smaller pieces would cost more in Python's calls than they save.
_PIECE = 128


class JointProblem:
    """A plain problem for each group, with the groups' ``counts`` of rows and their ``names``."""

    def __init__(self, problems: list[Problem], counts: list[int], names: np.ndarray) -> None:
        self.problems, self.names, self.size = problems, names, problems[0].size
        self.shares = np.divide(counts, sum(counts))
        self.deviations = np.sqrt([problem.variances for problem in problems])

    def thresholds(self, l1_ratio: float) -> np.ndarray:
        """For each group, a multiple of alpha that one covariance of any linked pair exceeds."""
        return l1_ratio / self.shares + (1 - l1_ratio) / np.sqrt(self.shares)

    def _for_screens(self, l1_ratio: float) -> list[Problem]:
        """The groups in units in which their screens are at alpha."""
        pairs = zip(self.problems, self.thresholds(l1_ratio), strict=True)
        return [replace(problem, variances=problem.variances / by) for problem, by in pairs]

    def _screened(
        self, alpha: float, l1_ratio: float, options: Options
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs that pass some group's screen, and each group's share of their covariances."""
        found, options = [], replace(options, budget=options.budget / len(self.problems))
        for name, problem in zip(self.names, self._for_screens(l1_ratio), strict=True):
            with naming(name):
                found.append(keys(*screen(problem, alpha, options)[:2]))
        rows, columns = from_keys(distinct(np.concatenate(found)))
        values = np.array([problem.source.entries(rows, columns) for problem in self.problems])
        values *= self.shares[:, None] * self.deviations[:, rows]
        return rows, columns, values * self.deviations[:, columns]

    def grid_ends(self, l1_ratio: float, max_edges: float, options: Options) -> tuple[float, float]:
        """The alpha of the empty model, and one as far below it as the groups' own grids reach."""
        groups = [PathSolver(each, options, max_edges) for each in self._for_screens(l1_ratio)]
        high, bottom = np.max([Grid(2, group).alphas for group in groups], axis=0)
        low, span, values = high, bottom / high, np.empty((1, 0))
        while not _linked(values, low, l1_ratio).any():
            if low < high * self.shares.min() / 4:  # No pair is correlated, so any grid will do.
                return high, bottom
            low /= 1.25
            values = self._screened(low, l1_ratio, options)[2]
        values = values[:, _linked(values, low, l1_ratio)]
        top = bisect(
            lambda a: _linked(values, a, l1_ratio).any() - 0.5, low, 2 * high, xtol=1e-10 * low
        )
        return top + 1e-9 * low, span * top

    def solve(
        self, alpha: float, l1_ratio: float, options: Options, start: list[Precision] | None = None
    ) -> list[Solution]:
        """Each group's solution. Like ``start``, it is in the units of that group's problem."""
        entry_bytes = needed_bytes(len(self.problems), 1, np.float64)
        step = int(np.clip(np.sqrt(options.budget / entry_bytes) / 2, 1, _PIECE))
        if self.size <= step:
            return self._solve_piece(
                np.arange(self.size, dtype=np.int64), alpha, l1_ratio, options, start
            )
        rows, columns, values = self._screened(alpha, l1_ratio, options)
        linked = _linked(values, alpha, l1_ratio)
        roots = component_roots(rows[linked], columns[linked], self.size).astype(np.int32)
        links = ScreenedPairs(roots, np.arange(self.size, dtype=np.int32), np.zeros(self.size), 0)
        given: list[Precision | None] = [*start] if start else [None]
        splits = [split(self.problems[0], alpha, links, A, options.seed) for A in given]
        parts, sizes = splits[0], splits[0].sizes
        needed = needed_bytes(len(self.problems), sizes[0], sweep_type(self._gains(alpha), options))
        what = f"At alpha={alpha:g} the groups together link {sizes[0]} features, which"
        require_memory(needed, options.budget, what, "Use a larger alpha")
        n_linked, tasks = max(int((sizes > 1).sum()), 1), []
        for span in parts.spans(0, n_linked, step):
            pieces = [each.piece(*span) for each in splits]
            starts = [piece.start for piece in pieces if piece.start]
            tasks.append((pieces[0].variables, alpha, l1_ratio, options, starts))
        outcomes = list(run_tasks(JointProblem._solve_piece, self, tasks, options.n_jobs, 1))
        singles = parts.variables[parts.firsts[n_linked] :]
        outcomes.append(list(map(unconnected, self.deviations[:, singles])))
        variables = [*(task[0] for task in tasks), singles]
        by_group = zip(*outcomes, strict=True)
        return [assemble(self.size, list(zip(variables, each, strict=True))) for each in by_group]

    def _gains(self, alpha: float) -> np.ndarray:
        return self.deviations * np.sqrt(self.shares[:, None] / alpha)

    def _solve_piece(
        self,
        variables: np.ndarray,
        alpha: float,
        l1_ratio: float,
        options: Options,
        start: list[Precision] | None,
    ) -> list[Solution]:
        ones, deviations = np.ones(len(variables)), self.deviations[:, variables]
        sources = [problem.source.subset(variables, ones, 0) for problem in self.problems]
        component = JointComponent(sources, self._gains(alpha)[:, variables], self.shares, l1_ratio)
        start = list(map(Precision.scaled, start or [], deviations))
        return list(map(Solution.unscaled, solve_component(component, start, options), deviations))


def _linked(values: np.ndarray, alpha: float, l1_ratio: float) -> np.ndarray:
    """Which pairs join their ends' components, given each group's share of their covariances."""
    return norms(soft(values / alpha, l1_ratio)) > 1 - l1_ratio


def tally_of(solutions: list[Solution]) -> Tally:
    """The groups' solutions, as one fit."""
    optimality = max(solution.checks[-1].optimality for solution in solutions)
    return Tally(1) if solutions[0].converged else Tally(1, 1, optimality, solutions[0].n_iter)
