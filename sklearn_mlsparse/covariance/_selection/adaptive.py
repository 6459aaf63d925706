"""The adaptive graphical lasso: pilot fits propose the edges, and weigh each by its size."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._reporting.messages import warn
from .._linalg.precision import Precision
from .._problem.penalty_weights import PenaltyWeights
from .._problem.problem import Problem
from .criteria import Criterion, RefittedSearch
from .grid import Grid
from .neighbours import Rows, pair_statistics, regress
from .path_solver import PathSolver

_PILOT_STEP = 0.8  # The ratio of one penalty to the last, on the pilot's path.
_PAIRS_PER_EDGE = 4  # Strongly correlated data has about so many screened pairs for each edge.
_OVERDISPERSED = 2  # Gaussian data seldom gives an edge a larger dispersion.


def adaptive_search(
    plain: PathSolver, alphas: Any, criterion: Criterion, verbose: int
) -> RefittedSearch:
    """The search of the adaptive path, or of the plain one if that has a clearly better graph.

    It can, around a strong hub: there the first fit puts many small false edges for the true ones.
    """
    search = RefittedSearch(Grid(alphas, adaptive_path(plain, criterion)), criterion, verbose)
    search.run()
    if not search.grid.automatic:
        return search
    other = RefittedSearch(Grid(alphas, plain), criterion, verbose, rival=search)
    other.run()
    for alpha in other.alphas[np.isinf(other.values)]:
        del other.graphs[alpha]
    return other if other.values.min() < other.to_beat else search


def adaptive_path(plain: PathSolver, criterion: Criterion) -> PathSolver:
    """The path on which only the edges of a first fit enter, with the weights ``1 / |A_ij|``.

    The problem must be on correlations. The fit is at half the universal penalty, where it has
    nearly all the true edges. False ones take from a hub's as alpha falls, so a pair counts with
    its largest size on the way down.
    """
    problem = plain.problem
    pilot = PathSolver(problem, plain.options, np.inf)
    pilot.screen, pilot.tally = plain.screen, plain.tally
    top = Grid(1, plain).alphas[0]
    alpha = min(_first_alpha(plain, criterion) or top, top)
    stop, affordable = None, plain.screen.affordable(_PAIRS_PER_EDGE * plain.max_edges)
    if alpha < affordable < top:
        alpha, stop = affordable, f"max_memory allows no alpha under {affordable:.4g}. Raise it."
    plain.screen.cover(alpha)
    n_steps = int(np.log(alpha / top) / np.log(_PILOT_STEP))
    largest = sp.csr_array((problem.size, problem.size))
    for solution in pilot.follow(alpha / _PILOT_STEP ** np.arange(n_steps, -1, -1)):
        largest = largest.maximum(abs(solution.precision.to_csr()))
    if stop := pilot.obstacle or stop:
        warn(f"The search's first fit stopped early, so weak edges may be missing: {stop}")
    rows, columns, sizes, diagonal = Precision.from_sparse(largest)
    weights = problem.penalty_weights
    weights = PenaltyWeights.of_pairs(
        rows,
        columns,
        (weights.at(rows, columns) if weights else 1) / sizes,
        (weights.diagonal if weights else 1) / diagonal,
        others=np.inf,
    )
    path_solver = PathSolver(
        replace(problem, penalty_weights=weights), plain.options, plain.max_edges
    )
    path_solver.tally = pilot.tally
    return path_solver


def _first_alpha(plain: PathSolver, criterion: Criterion) -> float:
    """It stays within the usual grid, unless pairs beyond would pay for an edge on their own."""
    universal = np.sqrt(np.log(plain.problem.size) / criterion.n_samples)
    paying = np.sqrt(-np.expm1(-criterion.edge_cost / criterion.n_samples))
    grid_end, lowest = (plain.screen.alpha_for(k * plain.max_edges) for k in (1, _PAIRS_PER_EDGE))
    return float(max(universal / 2, np.clip(paying, lowest, max(grid_end, lowest))))


def without_chance_edges(
    problem: Problem, graph: Precision, data: Rows, criterion: Criterion
) -> Precision:
    """The graph less the edges that chance explains, once a few extreme rows are allowed for.

    Each suspect must pay its cost by a test of its own. An edge with neighbours is a suspect only
    if it is overdispersed, because the test then has less power than the likelihood.
    """
    rows, columns, values, diagonal = graph
    regressions = regress(problem, graph)
    pairs = pair_statistics(data, regressions, rows, columns, criterion.n_samples)
    alone = regressions.degrees[rows] + regressions.degrees[columns] == 2
    keep = ((pairs.dispersions <= _OVERDISPERSED) & ~alone) | (
        pairs.deviances >= criterion.edge_cost
    )
    if problem.penalty_weights is not None:
        keep |= problem.penalty_weights.at(rows, columns) == 0
    return Precision(rows[keep], columns[keep], values[keep], diagonal)
