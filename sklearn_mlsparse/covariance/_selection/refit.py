"""The unpenalised maximum likelihood estimate on a given graph."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._reporting.messages import name_columns
from .._completion.start import completed_start
from .._linalg.indexing import from_keys, pair_keys
from .._linalg.precision import Precision
from .._problem.component import Solution
from .._problem.options import Options
from .._problem.penalty_weights import PenaltyWeights, check_weights
from .._problem.problem import Problem
from .._screening.screen import StrengthSample, screen
from .._solve.driver import solve
from .._solve.em import solve_em


def on_correlations(problem: Problem) -> Problem:
    """The same data in units of standard deviations, with no weights and no diagonal penalty."""
    deviations = np.sqrt(np.where(problem.variances > 0, problem.variances, 1))
    return replace(
        problem,
        variances=(problem.variances > 0).astype(np.float64),
        units=deviations if problem.units is None else deviations * problem.units,
        penalty_weights=None,
        penalize_diagonal=False,
    )


class Refitter:
    """Refits one graph after another. Its solutions are in the units of its own ``problem``."""

    def __init__(self, problem: Problem, options: Options) -> None:
        if not problem.variances.all():
            constant = name_columns(np.flatnonzero(problem.variances == 0), problem.names)
            raise ValueError(
                f"X has zero variance in {constant}, and refit=True removes the penalty that would "
                "keep the precision finite. Drop constant columns."
            )
        self.problem, self._options = on_correlations(problem), options
        self._graph = np.empty(0, np.int64)
        self._last: Solution | None = None

    def refit(self, model: Precision) -> Solution:
        """The estimate with the edges of ``model``. An ``UnboundedError`` if there is none.

        It is the graphical lasso in which those edges are free, and the others forbidden.
        """
        graph = np.sort(pair_keys(model.rows, model.columns))
        rows, columns = from_keys(graph)
        if self._last is not None and np.array_equal(graph, self._graph):
            return self._last
        free = PenaltyWeights.of_pairs(
            rows, columns, np.zeros(len(rows)), np.ones(self.problem.size), others=np.inf
        )
        problem = replace(self.problem, penalty_weights=free)
        ends = np.append(rows, columns), np.append(columns, rows)
        links = sp.csr_array((np.ones(2 * len(rows)), ends), shape=(problem.size,) * 2)
        start = completed_start(problem, links, self._options)
        if problem.incomplete is None:
            solution = solve(
                problem, 1.0, screen(problem, 1.0, self._options), self._options, start
            )
        else:
            solution = solve_em(problem, 1.0, self._options, start)
        self._graph, self._last = graph, solution
        return solution


def has_correlation_above(problem: Problem, threshold: float, options: Options) -> bool:
    """Whether some pair that is not forbidden has a larger absolute correlation."""
    plain, weights = on_correlations(problem), problem.penalty_weights
    if weights is not None:
        rows, columns, listed = weights.listed()
        forbidden = np.isinf(listed)
        triplets = rows[forbidden], columns[forbidden], np.inf
        plain = replace(plain, penalty_weights=check_weights(triplets, plain.size))
    # A sample settles the cases in which the screen would find too many pairs to store.
    if StrengthSample(plain, plain.size, threshold).n_above:
        return True
    return bool(len(screen(plain, threshold, options).rows))
