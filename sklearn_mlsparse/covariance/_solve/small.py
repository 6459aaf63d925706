"""Problems too small to be worth a Python call for each step: a whole one, or a few components."""

from math import isnan, isqrt
from operator import sub

import numpy as np

from ..._reporting.progress import progress
from .._dual.iterate import LASSO_ACCURACY
from .._dual.shortcuts import LEAST_WARM_SHARE
from .._dual.small import SmallProblem
from .._dual.solver import sweep_line
from .._linalg.precision import Precision
from .._problem.certificate import Tolerance
from .._problem.component import SINGULAR, Check, Solution
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.sources import submatrix

# Variables. From about this size on, float32 and threads gain more than Python's calls cost.
_SMALL = 160
ENTRY_BYTES = 400
"""For each entry of the largest small problem, with room for more components beside it."""


def largest_small(options: Options) -> int:
    """The most variables that a small problem may have."""
    return min(_SMALL, isqrt(int(options.budget / ENTRY_BYTES)))


def may_lead(alpha: float, options: Options) -> bool:
    """Whether a :class:`SmallSolver` may take the largest component.

    It would sweep where one inversion gives the answer.
    """
    return options.solver != "bcd" and alpha > 0


class SmallSolver:
    """Solves along a list of penalties. Solutions and ``start`` are in the problem's units.

    ``variables`` may pick whole components of the problem, and then number the precisions.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Precision | None,
        variables: np.ndarray | None = None,
    ) -> None:
        variances, diagonal = problem.variances, problem.diagonal_penalty(1.0)
        penalty_weights, self._verbose = problem.penalty_weights, options.verbose
        if variables is None:
            correlations = problem.source.full()
        else:
            correlations = submatrix(problem.source, variables, variables)
            variances, diagonal = variances[variables], diagonal[variables]
            penalty_weights = penalty_weights and penalty_weights.subset(variables)
        weights = np.full_like(correlations, penalty_weights.others if penalty_weights else 1.0)
        if penalty_weights:
            rows, columns, listed = penalty_weights.listed()
            weights[rows, columns] = listed
        weights.flat[:: len(weights) + 1] = diagonal
        tolerance = Tolerance.of(options)
        rule = {
            "max_residual": tolerance.optimality,
            "max_error": tolerance.error,
            "max_iter": options.max_iter,
            "accuracy": LASSO_ACCURACY,
            "least_warm_share": LEAST_WARM_SHARE,
            "singular": SINGULAR,
        }
        dense = start and start.to_dense()
        self._kernel = SmallProblem(correlations, weights, variances, dense, rule, options.seed)

    def solve(self, alphas: list[float], watched: bool) -> list[Solution | None]:
        """For each alpha the solution, or None if it could not be kept positive definite.

        If ``watched``, the last solution has a history, of its largest component.
        """
        triangles, diagonals, figures, trace = self._kernel.solve(np.array(alphas), watched)
        solutions: list[Solution | None] = []
        for lower, diagonal, row in zip(triangles, diagonals, figures.tolist(), strict=True):
            *check, _, n_iter, converged, _ = row
            edges = (lower != 0).ravel().nonzero()[0]
            columns, rows = np.divmod(edges.astype(np.int32), len(lower))
            precision = Precision(rows, columns, lower.take(edges), diagonal)
            solution = Solution(precision, [Check(*check)], bool(converged), int(n_iter))
            solutions.append(solution if n_iter else None)
        if watched and n_iter:
            self._tell(solution, trace if len(trace) else figures[-1:])
        return solutions

    def _tell(self, solution: Solution, trace: np.ndarray) -> None:
        """Give ``solution`` the history of the traced component, with the others as they ended."""
        final = (*solution.checks[-1], solution.precision.n_nonzero)
        others = (0.0, *map(sub, final[1:], trace[-1, 1:].tolist()), 0.0, 0.0, 0.0)
        trace = trace + others
        optimality, _, linear, logdet, counts, sweeps, _, seconds = trace.T.copy()
        solution.checks[:0] = [Check(*row[:4]) for row in trace.tolist()[:-1] if not isnan(row[0])]
        solution.history = {
            "cycle": sweeps.astype(np.int64),
            "level": np.zeros(len(trace), np.int64),
            "n_free": counts.astype(np.int64),
            "n_nonzero": counts.astype(np.int64),
            "time": seconds,
            "objective": linear - logdet,
            "optimality": optimality,
        }
        if self._verbose:
            with progress(self._verbose, f"{solution.precision.size} variables") as bar:
                for sweep, count, residual in zip(sweeps, counts, optimality, strict=True):
                    bar.advance(1, sweep_line(int(sweep), int(count), residual))
