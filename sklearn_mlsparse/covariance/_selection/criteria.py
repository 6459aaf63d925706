"""Scoring a path by an information criterion, of its own models or of their refits."""

import numpy as np

from ..._estimators.selection import has_turned, still_improving
from ..._reporting.messages import warn
from ..._reporting.progress import progress
from .._problem.component import Solution, UnboundedError
from .._problem.likelihood import misfit
from .._problem.problem import Problem
from .grid import SPAN, Grid
from .refit import Refitter, has_correlation_above
from .search_setup import no_room

# An automatic grid and its extensions are at most this many, and each extension ends no lower than
# this share of the last alpha. Both trade time on the densest, slowest fits against the chance of a
# better model there.
MAX_ROUNDS = 5
_EXTENSION_SPAN = 0.1
# A criterion jumps as edges enter, so a rise by the cost of fewer edges than this is no turn. A
# larger margin costs fits, and a smaller one could stop before the minimum.
_JAGGED_EDGES = 5
_CLEARLY = 2.0  # A smaller difference between two criteria is, by convention, no evidence.
# Up to this many edges, or one for each variable, a refit is cheap enough to try on a mere chance.
_CHEAP_EDGES = 1000
_FINER_STEPS = 8  # Into which a step is cut, if it was too long. Each costs a fit and a refit.


class CriterionSearch:
    """Scores penalties by minus the criterion of their models, for :func:`search_grid`."""

    def __init__(self, grid: Grid, edge_cost: float, verbose: int) -> None:
        self.grid, self.path_solver, self.problem = grid, grid.path_solver, grid.path_solver.problem
        assert self.problem.n_samples is not None
        self.n_samples, self.edge_cost, self.verbose = self.problem.n_samples, edge_cost, verbose
        self.may_stop = grid.automatic
        self.values: list[float] = []
        self.obstacle: str | None = None
        """Why the search could go no lower."""

        self.n_edges = 0
        """Of the last model."""

    def score(self, alphas: np.ndarray) -> np.ndarray:
        """One row of scores, which ends early at an obstacle or a clear turn."""
        first = len(self.values)
        solutions = self.path_solver.follow(alphas, spare_first=not first)
        with progress(self.verbose, "Path", len(alphas), "penalty") as bar:
            for alpha, solution in zip(alphas.tolist(), solutions, strict=False):
                value = self._criterion(alpha, solution)
                if value is None:
                    break
                self.values.append(value)
                self.n_edges = len(solution.precision.values)
                bar.advance(1, f"alpha={alpha:.4g}: {self.n_edges} edges, {value:.6g}")
                if self.may_stop and self._has_turned(alpha, solution):
                    break
        self.obstacle = self.obstacle or self.path_solver.obstacle
        return -np.array([self.values[first:]])

    def propose(self, alphas: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
        """Smaller penalties, at the grid's own spacing, if they may be better."""
        grid, path_solver = self.grid, self.path_solver
        if self.obstacle or not grid.automatic or not still_improving(scores):
            return None
        # Where S is singular the likelihood grows without end as alpha falls, so a criterion that
        # is still falling at the usual end of the grid has no minimum to find.
        span = SPAN * alphas[0] / alphas[-1] if path_solver.problem.singular else 0.0
        if span >= 0.99 or grid.dependent.size:
            return None
        lower = grid.further(alphas[-1], self.n_edges, max(span, _EXTENSION_SPAN))
        if lower is None:
            self.obstacle = no_room(self.n_edges, path_solver)
            return None
        n_steps = round(np.log(lower / alphas[-1]) / np.log(alphas[1] / alphas[0]))
        return np.geomspace(alphas[-1], lower, 1 + np.clip(n_steps, 1, len(grid.alphas)))[1:]

    def result(self, alpha: float) -> tuple[Problem, Solution]:
        """The model of the best ``alpha``, and the problem in whose units it is."""
        solution = self.path_solver.solve(alpha)
        if not len(solution.precision.values) and self._one_edge_pays():
            warn(
                "The best graph is the empty one, though a single edge would beat it if it were "
                "not shrunk by the penalty. Use refit=True, which scores each graph without "
                "shrinkage."
            )
        return self.problem, solution

    def _criterion(self, alpha: float, solution: Solution) -> float | None:
        """The value for the path's model at ``alpha``, or None if the search must end before it."""
        n_edges = len(solution.precision.values)
        return self.n_samples * misfit(self.problem, alpha, solution) + self.edge_cost * n_edges

    def _one_edge_pays(self) -> bool:
        """Unshrunk, a lone edge with correlation r takes ``-n log(1 - r^2)`` off the criterion."""
        enough = float(np.sqrt(-np.expm1(-(self.edge_cost + _CLEARLY) / self.n_samples)))
        return has_correlation_above(self.problem, enough, self.path_solver.options)

    def _has_turned(self, alpha: float, solution: Solution) -> bool:
        margin = _JAGGED_EDGES * self.edge_cost
        if self.values[-1] <= max(self.values[-2:][0], min(self.values) + margin):
            return False
        margin += self.n_samples * self._within_reach(alpha, solution)
        return has_turned(-np.array([self.values]), margin=margin)

    def _within_reach(self, alpha: float, solution: Solution) -> float:
        """About how much smaller penalties could still take off the misfit, at no cost in edges.

        An edge that has just entered is paid for in full, but is shrunk to nearly nothing, so the
        criterion can rise before it falls. The penalty is the slope of the misfit along each edge,
        and removing it gains about its square times ``A_ii A_jj``.
        """
        rows, columns, _, diagonal = solution.precision
        weights = self.problem.penalty_weights
        penalties = alpha if weights is None else alpha * weights.at(rows, columns)
        on_edges = (penalties * diagonal[rows]) @ (penalties * diagonal[columns])
        return float(
            on_edges + np.square(self.problem.diagonal_penalty(alpha) * diagonal).sum() / 2
        )


class RefittedSearch(CriterionSearch):
    """Scores each graph by its unpenalised maximum likelihood estimate."""

    def __init__(self, grid: Grid, edge_cost: float, verbose: int) -> None:
        super().__init__(grid, edge_cost, verbose)
        self.refitter, self.may_stop = Refitter(self.problem, self.path_solver.options), True
        self.best: Solution | None = None

    def propose(self, alphas: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
        """Where the first step down brought so many edges that none paid, take smaller steps."""
        if not (self.grid.automatic and scores.argmax() == 0 and self._one_edge_pays()):
            return super().propose(alphas, scores)
        below = np.append(alphas, self.grid.alphas)
        below = below[below < alphas[0]].max(initial=0)
        del self.values[1:]
        return np.geomspace(alphas[0], below, _FINER_STEPS + 1)[1:-1] if below else None

    def result(self, alpha: float) -> tuple[Problem, Solution]:
        assert self.best is not None
        return self.refitter.problem, self.best

    def _criterion(self, alpha: float, solution: Solution) -> float | None:
        n_edges = len(solution.precision.values)
        try:
            refit = self.refitter.refit(solution.precision)
            # Near where the maximum ceases to exist, the solver chases it ever more slowly.
            deficient = not refit.converged and (self.problem.singular or self.grid.dependent.size)
            if deficient and self.values and solution.converged:
                raise UnboundedError
        except (UnboundedError, MemoryError) as error:
            cause = f"cannot be refitted. {error}"
            if isinstance(error, UnboundedError):
                cause = (
                    "has no maximum likelihood estimate within reach: it links features that are "
                    "linearly dependent in these samples, or nearly so."
                )
            obstacle = f"the graph at alpha={alpha:.4g}, with {n_edges} edges, {cause}"
            if not self.values:
                kind = MemoryError if isinstance(error, MemoryError) else ValueError
                raise kind(f"With refit=True, {obstacle} Start from a larger alpha.") from error
            self.obstacle = obstacle
            return None
        self.path_solver.tally.count(refit)
        value = self.n_samples * misfit(self.refitter.problem, 0, refit) + self.edge_cost * n_edges
        if value < min(self.values, default=np.inf):
            self.best = refit
        return value

    def _within_reach(self, alpha: float, solution: Solution) -> float:
        """Nothing is shrunk, but false edges among strong ones can enter before weak true ones.

        While the graph is small, this allows for one more edge at each variable that is still
        unconnected, as strong as the penalty lets it be.
        """
        rows, columns, _, diagonal = solution.precision
        if len(rows) > max(len(diagonal), _CHEAP_EDGES):
            return 0.0
        alone = np.ones(len(diagonal), bool)
        alone[rows] = alone[columns] = False
        squared_correlations = np.minimum(alpha * diagonal[alone], 1) ** 2
        return float(np.maximum(squared_correlations - self.edge_cost / self.n_samples, 0).sum())
