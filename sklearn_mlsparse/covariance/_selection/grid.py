"""The penalties to try: a user's, or a geometric grid that starts at the empty model."""

from copy import copy
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.pairs import component_roots
from .._problem.component import Solution
from .._problem.problem import FEW_VARIABLES
from .._problem.sources import submatrix
from .._solve.driver import solve
from .path_solver import PathSolver

SPAN = 0.01
"""An automatic grid ends at this share of its start, unless the model would be too large there."""

LOOK_AHEAD = 500
"""The edges that a search adds to its best graph, in the hope of a better one."""

_LEAST_SPAN = 0.95  # A grid ends no higher than this share of its start, so that it is a grid.
_NEGLIGIBLE = 1e-9  # A smaller correlation counts as none.
# How often to try again for a lower alpha with enough pairs. Each try screens or samples once more.
_MAX_TRIES = 8
# The least and the most by which an extension multiplies the screened pairs. Less would make no
# progress, and more could overshoot max_edges with a slow fit.
_GROWTH = 1.25, 8.0


def is_automatic(alphas: Any) -> bool:
    return isinstance(alphas, Integral)


class Grid:
    """The falling ``alphas`` of a path. Making an automatic grid also screens for all of it."""

    def __init__(self, alphas: Any, path_solver: PathSolver) -> None:
        self.path_solver, self.automatic = path_solver, is_automatic(alphas)
        if not self.automatic:
            self.alphas = np.sort(np.asarray(alphas, dtype=np.float64))[::-1].copy()
            path_solver.problem.check_diagonal(self.alphas[0])
            return
        path_solver.problem.check_diagonal(1.0)
        # A model seldom has more edges than pairs pass the screen, and often has far fewer.
        self._n_pairs = max(path_solver.max_edges, 1)
        top, bottom = self._ends()
        self.alphas = np.geomspace(top, bottom, alphas)

    @property
    def cut_short(self) -> bool:
        """Whether ``max_edges`` ends an automatic grid before its usual end."""
        return self.automatic and self.alphas[0] > self.alphas[-1] > 1.01 * SPAN * self.alphas[0]

    def _ends(self) -> tuple[float, float]:
        """The alpha of the empty model, and that at which the grid's quota of pairs passes.

        Memory has no say in them. It can only stop a path on its way down.
        """
        path_solver, screen = self.path_solver, self.path_solver.screen
        free, variances = _FreeGraph(path_solver), path_solver.problem.variances
        weighted = path_solver.problem.penalty_weights is not None
        least = 0.0 if weighted else _NEGLIGIBLE * float(variances.min())
        bottom = max(screen.alpha_for(self._n_pairs), least)
        if bottom == least and not weighted and len(variances) > FEW_VARIABLES:
            bottom = max(SPAN * screen.alpha_for(1), least)  # The grid can reach no lower.
        affordable = screen.affordable(self._n_pairs)
        for halvings in range(_MAX_TRIES + 2):  # A sample can miss the few pairs of low weight.
            screen.cover(max(bottom, affordable))
            top = free.top(screen.strongest(free.members))
            n_pairs = np.count_nonzero(np.isfinite(screen.strengths))
            enough = not weighted or 2 * n_pairs >= self._n_pairs
            if bottom <= max(SPAN * top, least, affordable) or (enough and top >= bottom):
                break
            bottom = bottom / 2 if halvings < _MAX_TRIES else least
        if top == 0:  # No penalty gives an edge, so any grid will do.
            top = float(variances.max()) or 1.0
        if free.members.any():  # A fit to tol could keep a trace of the next edge to enter.
            path_solver.provide(top, free.solve(top))
        if weighted and n_pairs > self._n_pairs:
            rank = n_pairs - 1 - int(self._n_pairs)
            bottom = max(bottom, np.partition(screen.strengths, rank)[rank])
        return top, float(np.clip(bottom, SPAN * top, _LEAST_SPAN * top))

    def further(self, bottom: float, n_edges: int, span: float) -> float | None:
        """A new end, down to ``span * bottom``. None if ``n_edges`` at ``bottom`` leave no room."""
        screen, max_edges = self.path_solver.screen, self.path_solver.max_edges
        room = max_edges / max(n_edges, 1)
        if room < _GROWTH[0] and screen.alpha_for(max_edges) > 0:
            return None
        for _ in range(_MAX_TRIES):  # Ties can hold the estimate still.
            self._n_pairs *= np.clip(room, *_GROWTH)
            lower = max(screen.alpha_for(self._n_pairs), span * bottom)
            if lower < bottom * (1 - 1e-3):
                return lower
        return bottom * _LEAST_SPAN


class _FreeGraph:
    """The edges of weight 0. They are in every model, and explain part of other covariances.

    With ``W`` the inverse of the model that has them alone, a pair stays out while
    ``|S_ij - W_ij| <= alpha * weight_ij``. ``W_ij`` is 0 unless free edges connect the pair.
    """

    def __init__(self, path_solver: PathSolver) -> None:
        self.path_solver, size = path_solver, path_solver.problem.size
        self.members = np.zeros(size, bool)
        """The variables in components of the free graph that hold more than one edge."""

        if path_solver.problem.penalty_weights is not None:
            rows, columns, penalty_weights = path_solver.problem.penalty_weights.listed()
            free = penalty_weights == 0
            labels = component_roots(rows[free].astype("i4"), columns[free].astype("i4"), size)
            self.members = np.bincount(labels)[labels] > 2

    def top(self, others: float) -> float:
        """The alpha of the empty model, given the alpha that keeps out all ``others`` pairs."""
        if not self.members.any():
            return others
        problem = self.path_solver.problem
        if not problem.penalize_diagonal:
            return max(others, self._strongest(1.0))
        # W now depends on alpha, so the answer is a fixed point.
        low = high = others or _NEGLIGIBLE * float(problem.variances.max())
        while (strongest := self._strongest(high)) > high:
            low, high = high, 2 * strongest
        if low == high:
            return others
        margin = 1 + self.path_solver.options.tol
        return margin * brentq(lambda alpha: self._strongest(alpha) - alpha, low, high, xtol=1e-300)

    def solve(self, alpha: float) -> Solution:
        """The model with the free edges alone. ``alpha`` matters only to a penalised diagonal."""
        problem, options = self.path_solver.problem, self.path_solver.options
        penalty_weights = copy(problem.penalty_weights)
        assert penalty_weights is not None
        listed = penalty_weights.listed()[2]
        largest = (problem.variances + problem.diagonal_penalty(alpha)).max()
        prohibitive = 4 * largest / listed[listed > 0].min(initial=1)
        penalty_weights.diagonal = penalty_weights.diagonal * (alpha / prohibitive)
        screen = self.path_solver.screen
        screened_pairs = screen.pairs.take(np.isinf(screen.strengths))
        tight = replace(options, tol=options.tol / 100, verbose=0)
        solution = solve(
            replace(problem, penalty_weights=penalty_weights), prohibitive, screened_pairs, tight
        )
        return replace(solution, converged=solution.checks[-1].optimality <= options.tol)

    def _strongest(self, alpha: float) -> float:
        """The largest ``|S_ij - W_ij| / weight_ij`` among the members."""
        problem, options = self.path_solver.problem, self.path_solver.options
        empty, penalty_weights = self.solve(alpha).precision, problem.penalty_weights
        assert penalty_weights is not None
        members = np.flatnonzero(self.members)
        factors = splu(empty.to_csr()[members][:, members].tocsc())
        deviations, strongest = np.sqrt(problem.variances[members]), 0.0
        for part in np.array_split(
            np.arange(len(members)), 1 + 4 * len(members) ** 2 // CHUNK_ENTRIES
        ):
            own = np.arange(len(members))[:, None] == part
            S = submatrix(problem.source, members, members[part]) * deviations[:, None]
            gaps = np.abs(S * deviations[part] - factors.solve(own.astype(np.float64)))
            rows, columns = np.nonzero(~own)
            each = penalty_weights.at(members[rows], members[part][columns])
            strongest = (gaps[rows, columns][each > 0] / each[each > 0]).max(initial=strongest)
        return float(strongest) * (1 + options.tol)  # W is only as exact as the solver.
