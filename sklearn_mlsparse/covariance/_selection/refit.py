"""The unpenalised maximum likelihood estimate on a given graph."""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..._runtime.threads import check_interrupt
from .._linalg.precision import Precision
from .._problem.component import SINGULAR, Solution
from .._problem.options import Options
from .._problem.penalty_weights import PenaltyWeights
from .._problem.problem import Problem
from .path_solver import PathSolver

# Newton's method has a dense Hessian, with a row for each variable and edge. It takes at most so
# many, and only if so many sweeps have not converged, which cost about as much.
_NEWTON_UNKNOWNS, _SWEEPS_BEFORE_NEWTON = 2000, 100
_FEW_LEAVES = 0.01  # As a share of the edges. A long chain would lose two in each round.


def refit(problem: Problem, graph: Precision, options: Options) -> Solution:
    """The estimate with the edges of ``graph``, for a ``problem`` that is on correlations.

    It is the graphical lasso in which those edges are free, and the others forbidden. An
    ``UnboundedError`` says that there is none.
    """
    n_unknowns, start = graph.size + len(graph.values), None
    if problem.incomplete is not None:
        return _solve(problem, graph, options)
    if n_unknowns > _NEWTON_UNKNOWNS:
        start = _start_from_core(problem, graph, options)
    elif options.max_iter > _SWEEPS_BEFORE_NEWTON and 32 * n_unknowns**2 < options.budget:
        solution = _solve(problem, graph, replace(options, max_iter=_SWEEPS_BEFORE_NEWTON))
        if solution.converged:
            return solution
        start = _newton(problem.source.full(), graph, solution.precision, options)
    return _solve(problem, graph, options, start)


def _solve(
    problem: Problem, graph: Precision, options: Options, start: Precision | None = None
) -> Solution:
    rows, columns, values, _ = graph
    free = PenaltyWeights.of_pairs(rows, columns, 0 * values, np.ones(graph.size), np.inf)
    problem = replace(problem, penalty_weights=free, penalize_diagonal=False)
    return PathSolver(problem, options, np.inf).solve(1.0, start)


def _start_from_core(problem: Problem, graph: Precision, options: Options) -> Precision:
    """Solve for what is left once leaves are stripped off. Their edges have a closed form."""
    ends, kept = np.array(graph[:2]), np.ones(len(graph.values), bool)
    while True:
        degrees = np.bincount(ends[:, kept].ravel(), minlength=graph.size)
        leaves = kept & (degrees[ends].min(axis=0) == 1)
        if leaves.sum() <= _FEW_LEAVES * kept.sum():
            break
        kept &= ~leaves
    core = Precision(ends[0, kept], ends[1, kept], graph.values[kept], graph.diagonal)
    rows, columns, values, diagonal = _solve(problem, core, options).precision
    i, j = ends[:, ~kept]
    correlations = problem.source.entries(i, j)
    unexplained = np.maximum(1 - correlations**2, 1 / SINGULAR)
    diagonal = diagonal + np.bincount(np.append(i, j), np.tile(1 / unexplained - 1, 2), graph.size)
    values = np.append(values, -correlations / unexplained)
    return Precision(np.append(rows, i), np.append(columns, j), values, diagonal)


def _newton(S: np.ndarray, graph: Precision, start: Precision, options: Options) -> Precision:
    """Strong correlations, as in smooth data, slow the sweeps down but not Newton's method.

    It ends early where the Hessian is singular, as it becomes if there is no maximum.
    """
    A, everyone = start.to_csr().toarray(), np.arange(graph.size)
    i, j = np.append(graph.rows, everyone), np.append(graph.columns, everyone)
    for _ in range(options.max_iter):
        check_interrupt()
        try:
            W = cho_solve(cho_factor(A), np.eye(len(A)))
            hessian = W[i][:, i] * W[j][:, j] + W[i][:, j] * W[j][:, i]
            step = cho_solve(cho_factor(hessian), descent := (W - S)[i, j])
        except LinAlgError:
            break
        # The objective is self-concordant, so this damping keeps A definite and makes it fall.
        decrement = np.sqrt(2 * max(step @ descent, 0))
        A[i, j] += step / (1 + decrement)
        A[j, i] += step / (1 + decrement)
        if decrement < options.tol or A.max() > SINGULAR:
            break
    return Precision(graph.rows, graph.columns, A[graph.rows, graph.columns], A.diagonal().copy())
