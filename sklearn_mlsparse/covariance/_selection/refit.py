"""The unpenalised maximum likelihood estimate on a given graph."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._completion.start import completed_start
from .._linalg.precision import Precision
from .._problem.component import Solution
from .._problem.options import Options
from .._problem.penalty_weights import PenaltyWeights
from .._problem.problem import Problem
from .._screening.screen import screen
from .._solve.driver import solve
from .._solve.em import solve_em
from .._solve.small import SmallSolver, largest_small, may_lead

_QUICK_SWEEPS = 30  # Of a small problem. They cost about as much as preparing a better start.


def on_correlations(problem: Problem) -> Problem:
    """The same data in units of standard deviations. A constant variable keeps its units."""
    deviations = np.sqrt(np.where(problem.variances > 0, problem.variances, 1))
    return replace(
        problem,
        variances=(problem.variances > 0).astype(np.float64),
        units=deviations if problem.units is None else deviations * problem.units,
    )


def refit(problem: Problem, graph: Precision, options: Options) -> Solution:
    """The estimate with the edges of ``graph``, for a ``problem`` that is on correlations.

    It is the graphical lasso in which those edges are free, and the others forbidden. An
    ``UnboundedError`` says that there is none.
    """
    rows, columns, size = graph.rows, graph.columns, problem.size
    free = PenaltyWeights.of_pairs(rows, columns, np.zeros(len(rows)), np.ones(size), np.inf)
    problem = replace(problem, penalty_weights=free, penalize_diagonal=False)
    if size <= largest_small(options) and may_lead(1.0, options) and problem.incomplete is None:
        brief = replace(options, max_iter=min(options.max_iter, _QUICK_SWEEPS))
        (solution,) = SmallSolver(problem, brief, None).solve([1.0], watched=True)
        if solution and solution.converged:
            return solution
    ends = np.append(rows, columns), np.append(columns, rows)
    links = sp.csr_array((np.ones(2 * len(rows)), ends), shape=(size, size))
    start = completed_start(problem, links, options)
    if problem.incomplete is not None:
        return solve_em(problem, 1.0, options, start)
    return solve(problem, 1.0, screen(problem, 1.0, options), options, start)
