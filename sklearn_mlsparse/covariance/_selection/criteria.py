"""Scoring a path by an information criterion, of its own models or of their refits."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._estimators.selection import has_turned, still_improving
from ..._reporting.progress import progress
from .._linalg.indexing import pair_keys
from .._linalg.pairs import component_roots
from .._linalg.precision import Precision
from .._problem.component import Solution, UnboundedError
from .._problem.diagnosis import indefiniteness
from .._problem.likelihood import misfit
from .._problem.problem import Problem
from .grid import LOOK_AHEAD, SPAN, Grid
from .neighbours import pseudo_misfit
from .refit import refit
from .search_setup import no_room

LARGEST_REFITTED = 1000
"""Variables. Graphs with a larger component are compared by their pseudo-likelihood."""

# An automatic grid and its extensions are at most this many, and each extension ends no lower than
# this share of the last alpha. Both trade time on the densest, slowest fits against the chance of a
# better model there.
_MAX_ROUNDS, _EXTENSION_SPAN = 5, 0.1
# A criterion jumps as edges enter, so a rise by the cost of fewer edges than this is no turn. A
# larger margin costs fits, and a smaller one could stop before the minimum.
_JAGGED_EDGES = 5
# False edges among strongly correlated variables can enter before weak true ones. So a search of
# refits looks ahead of its best graph, by this share of its edges if that is more than LOOK_AHEAD.
_LOOK_AHEAD_SHARE = 0.25
# A step is halved until it adds one edge, or this share of those beyond LOOK_AHEAD, or until its
# penalties have this ratio.
_RESOLUTION, _CLOSEST = 0.1, 1.002
_CLEARLY = 2.0  # A smaller difference between two criteria is, by convention, no evidence.


class Criterion(NamedTuple):
    """``n_samples * misfit + edge_cost * n_edges``."""

    n_samples: float
    edge_cost: float

    @classmethod
    def of(cls, estimator: Any, n_samples: float, size: int) -> "Criterion":
        """The one that the estimator's ``criterion`` and ``gamma`` name."""
        gamma = estimator.gamma if estimator.criterion == "ebic" else 0
        cost = np.log(n_samples) + 4 * gamma * np.log(size)
        return cls(n_samples, 2.0 if estimator.criterion == "aic" else float(cost))


class CriterionSearch:
    """Scores a grid by the criterion of its penalised models, and extends an automatic one."""

    def __init__(self, grid: Grid, criterion: Criterion, verbose: int) -> None:
        self.grid, self.path_solver, self.problem = grid, grid.path_solver, grid.path_solver.problem
        self.criterion, self.verbose = criterion, verbose
        self.graphs: dict[float, Precision] = {}
        """The path's model at each penalty that was scored."""

        self.misfits: dict[float, float] = {}
        self.obstacle: str | None = None
        """Why the search could go no lower."""

    @property
    def alphas(self) -> np.ndarray:
        return np.array(sorted(self.graphs, reverse=True))

    @property
    def n_edges(self) -> np.ndarray:
        return np.array([len(self.graphs[alpha].values) for alpha in self.alphas])

    @property
    def values(self) -> np.ndarray:
        return np.array([self._value(alpha) for alpha in sorted(self.graphs, reverse=True)])

    def _value(self, alpha: float) -> float:
        n_samples, edge_cost = self.criterion
        return n_samples * self.misfits[alpha] + edge_cost * len(self.graphs[alpha].values)

    @property
    def best(self) -> float:
        return float(self.alphas[self.values.argmin()])

    def run(self) -> None:
        alphas: np.ndarray | None = self.grid.alphas
        for _ in range(_MAX_ROUNDS):
            if alphas is None or not self._descend(alphas):
                return
            alphas = self._extension() if self.grid.automatic and self.may_improve() else None

    def result(self) -> tuple[Problem, Solution]:
        """The model of the best penalty, and the problem in whose units it is."""
        return self.problem, self.path_solver.solve(self.best)

    def _descend(self, alphas: np.ndarray) -> bool:
        """Score these penalties. False if an obstacle or a clear turn came before their end."""
        solutions = self.path_solver.follow(alphas, spare_first=not self.graphs)
        with progress(self.verbose, "Path", len(alphas), "penalty") as bar:
            for alpha, solution in zip(alphas.tolist(), solutions, strict=False):
                if not self._score(alpha, solution):
                    return False
                n_edges = len(solution.precision.values)
                bar.advance(1, f"alpha={alpha:.4g}: {n_edges} edges, {self._value(alpha):.6g}")
                if self._has_turned(alpha):
                    return False
        self.obstacle = self.path_solver.obstacle
        return not self.obstacle

    def _extension(self) -> np.ndarray | None:
        """Smaller penalties, at the grid's own spacing."""
        alphas, n_edges = self.alphas, int(self.n_edges[-1])
        span = self._lowest() / alphas[-1]
        if span >= 0.99 or len(alphas) < 2:
            return None
        lower = self.grid.further(alphas[-1], n_edges, max(span, _EXTENSION_SPAN))
        if lower is None:
            self.obstacle = no_room(n_edges, self.path_solver)
            return None
        n_steps = round(np.log(lower / alphas[-1]) / np.log(alphas[1] / alphas[0]))
        return np.geomspace(alphas[-1], lower, 1 + np.clip(n_steps, 1, len(self.grid.alphas)))[1:]

    def _lowest(self) -> float:
        """Below the usual grid, shrunk models only trade false edges for less shrinkage."""
        adaptive = (weights := self.problem.penalty_weights) and weights.others == np.inf
        return 0.0 if adaptive else SPAN * self.grid.alphas[0]

    def _score(self, alpha: float, solution: Solution) -> bool:
        """Record the path's model at ``alpha``. False if the search must end before it."""
        self.graphs[alpha] = solution.precision
        self.misfits[alpha] = misfit(self.problem, alpha, solution)
        return True

    def may_improve(self) -> bool:
        return still_improving(-self.values[None])

    def _has_turned(self, alpha: float) -> bool:
        """An edge that has just entered is paid for in full, but is shrunk to nearly nothing.

        So the criterion can rise before it falls. The penalty is the slope of the misfit along each
        edge, and smaller ones could still gain about its square times ``A_ii A_jj``.
        """
        latest = [self._value(other) for other in list(self.graphs)[-3:]]
        if not self.grid.automatic or latest != sorted(latest):
            return False
        rows, columns, _, diagonal = self.graphs[alpha]
        weights = self.problem.penalty_weights
        penalties = alpha if weights is None else alpha * weights.at(rows, columns)
        reach = (penalties * diagonal[rows]) @ (penalties * diagonal[columns])
        reach += np.square(self.problem.diagonal_penalty(alpha) * diagonal).sum() / 2
        margin = _JAGGED_EDGES * self.criterion.edge_cost + self.criterion.n_samples * reach
        return has_turned(-self.values[None], margin=margin)


class RefittedSearch(CriterionSearch):
    """Scores each graph by its unpenalised maximum likelihood estimate.

    From the first graph with a component of over ``LARGEST_REFITTED`` variables, the criterion
    follows the pseudo-likelihood, which takes one small regression for each variable. A search
    with a ``rival`` looks only for a clearly better graph with no more edges than that one's best.
    A denser graph ends it, and gets an infinite criterion.
    """

    def __init__(
        self, grid: Grid, criterion: Criterion, verbose: int, rival: CriterionSearch | None = None
    ) -> None:
        super().__init__(grid, criterion, verbose)
        self.correlations = replace(
            self.problem.on_correlations(), penalty_weights=None, penalize_diagonal=False
        )
        self.to_beat = rival.values.min() - _CLEARLY if rival else np.inf
        self._most_edges = len(rival.graphs[rival.best].values) if rival else np.inf
        self._refits: dict[bytes, Solution] = {}
        self._pseudo: dict[float, float] = {}
        """The pseudo-likelihood's misfit of each graph that was not refitted."""

    def run(self) -> None:
        """Then halve the steps that may hide a better graph, so that the grid hardly matters."""
        super().run()
        while self.grid.automatic and self.graphs and (step := self._widest_step()):
            alpha = (step[0] * step[1]) ** 0.5
            if not self._score(alpha, self.path_solver.solve(alpha, self.graphs[step[0]])):
                return

    def _widest_step(self) -> list[float]:
        """The penalties at its ends, if any step is left to halve.

        Near its minimum the criterion wanders, by about half an edge's cost for each edge. It
        cannot fall below that of the step's denser end, less the cost of the step's edges.
        """
        alphas, values, n_edges = self.alphas, self.values, self.n_edges
        gaps, cost = np.abs(np.diff(n_edges)), self.criterion.edge_cost
        gaps *= np.minimum(values[1:], values[:-1]) <= values.min() + cost / 2 * np.sqrt(gaps)
        gaps *= (values[1:] - cost * gaps < min(values.min(), self.to_beat)) | np.isinf(values[1:])
        gaps *= alphas[:-1] > _CLOSEST * alphas[1:]
        finest = max(1, _RESOLUTION * (n_edges[values.argmin()] - LOOK_AHEAD))
        return alphas[gaps.argmax() :][:2].tolist() if gaps.max(initial=0) > finest else []

    def result(self, graph: Precision | None = None) -> tuple[Problem, Solution]:
        """The refit of the best graph, or of this part of it."""
        graph = graph or self.graphs[self.best]
        solution = self._refit(self.best, graph)
        if solution is not None:
            return self.correlations, solution
        for alpha in [alpha for alpha in self.graphs if alpha <= self.best]:
            del self.graphs[alpha]
        return self.result()

    @property
    def best(self) -> float:
        if not self.graphs:
            raise ValueError(f"With refit=True, {self.obstacle} Start from a larger alpha.")
        return super().best

    def _refit(self, alpha: float, graph: Precision) -> Solution | None:
        """None if there is an obstacle."""
        key = np.sort(pair_keys(graph.rows, graph.columns)).tobytes()
        if key in self._refits:
            return self._refits[key]
        subject = f"the graph at alpha={alpha:.4g}, with {len(graph.values)} edges,"
        try:
            solution = refit(self.correlations, graph, self.path_solver.options)
            # Near where the maximum ceases to exist, the solver chases it ever more slowly.
            settled = solution.converged or self.path_solver.tally.n_failed
            if not settled and self.problem.singular and self.graphs:
                raise UnboundedError
        except UnboundedError:
            cause = indefiniteness(self.problem) or (
                "it links features that are linearly dependent in these samples, or nearly so."
            )
            self.obstacle = f"{subject} has no maximum likelihood estimate within reach: {cause}"
            return None
        except MemoryError as error:
            if not self.graphs:
                raise
            self.obstacle = f"{subject} cannot be refitted. {error}"
            return None
        self.path_solver.tally.count(solution)
        self._refits[key] = solution
        return solution

    def _score(self, alpha: float, solution: Solution) -> bool:
        graph = solution.precision
        sizes = np.bincount(component_roots(graph.rows, graph.columns, graph.size))
        if len(graph.values) > self._most_edges and self.graphs:
            self._pseudo[alpha] = self.misfits[alpha] = np.inf
        elif sizes.max() <= LARGEST_REFITTED or not self.graphs:
            if (refitted := self._refit(alpha, graph)) is None:
                return False
            self.misfits[alpha] = misfit(self.correlations, 0, refitted)
        else:
            self._pseudo[alpha] = self._pseudo_misfit(graph)
        self.graphs[alpha] = graph
        if min(self._pseudo.values(), default=np.inf) < np.inf:
            # They continue the curve from the densest graph that was refitted.
            last = min(self.graphs.keys() - self._pseudo.keys())
            shift = self.misfits[last] - self._pseudo_misfit(self.graphs[last])
            self.misfits |= {other: value + shift for other, value in self._pseudo.items()}
        return True

    def _lowest(self) -> float:
        """Where ``S`` is singular, a criterion that falls at the grid's usual end never stops."""
        return super()._lowest() if self.problem.singular else 0.0

    def _pseudo_misfit(self, graph: Precision) -> float:
        problem = self.correlations
        if problem.incomplete is not None:
            samples, centre, _ = problem.incomplete
            precision = (
                graph if self.problem.units is None else graph.scaled(1 / self.problem.units)
            )
            expected = samples.expected_covariance(centre, problem.location, precision.to_csr())[0]
            problem = replace(problem, source=expected.source)
        return pseudo_misfit(problem, graph)

    def may_improve(self) -> bool:
        """Whether some pair is still out, and the criterion has not clearly risen."""
        values, margin = self.values, _JAGGED_EDGES * self.criterion.edge_cost
        some_are_out = self.n_edges[-1] < self.path_solver.screen.n_allowed
        return some_are_out and self.to_beat == np.inf and values[-1] <= values.min() + margin

    def _has_turned(self, alpha: float) -> bool:
        values, n_edges = self.values, self.n_edges
        best = n_edges[values.argmin()]
        return n_edges[-1] > min(best + max(LOOK_AHEAD, _LOOK_AHEAD_SHARE * best), self._most_edges)
