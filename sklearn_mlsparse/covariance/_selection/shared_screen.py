"""One screen that serves many penalties."""

import numpy as np

from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.screened_pairs import ScreenedPairs
from .._screening.screen import StrengthSample, pair_limit, screen

# A screen looks ahead to at most this many pairs for each edge that a model may have. Looking
# further would save a second screen now and then, but store pairs that no penalty reaches.
_PAIRS_PER_EDGE = 20
_ROUNDING = 1 + 1e-12  # Keeps the strongest pair out, however its correlation is summed.


class SharedScreen:
    """The pairs that pass at the lowest alpha so far. A pair's strength is where it drops out."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options, self._lowest = problem, options, np.inf
        self.pairs = ScreenedPairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), 0.0)
        self.strengths = np.empty(0)
        weights, size = problem.penalty_weights, problem.size
        listed_only = weights is not None and weights.others == np.inf
        self.n_allowed = (weights.n_listed if weights and listed_only else size * (size - 1)) // 2
        """At most so many pairs can be edges."""

        self.room = max(pair_limit(problem, options) / 2, 1)
        """The pairs that memory holds, with a margin for the error of :meth:`alpha_for`."""

    def cover(self, alpha: float) -> None:
        """Reach down to ``alpha``."""
        if alpha < self._lowest:
            self.pairs = screen(self._problem, alpha, self._options)
            self.strengths, self._lowest = self.pairs.strengths(self._problem), alpha

    def look_ahead(self, alphas: np.ndarray, max_edges: float) -> None:
        """Cover the first of the falling ``alphas``, and those that a path is likely to reach."""
        if alphas[0] < self._lowest:
            n_pairs = _PAIRS_PER_EDGE * max(max_edges, self._problem.size)
            lowest = self.alpha_for(min(n_pairs, self.room))
            try:
                self.cover(float(alphas[alphas >= lowest].min(initial=alphas[0])))
            except MemoryError:
                self.cover(float(alphas[0]))

    def at(self, alpha: float) -> ScreenedPairs:
        """The pairs that pass at ``alpha``. If it is not covered, its screen is not kept."""
        if alpha < self._lowest:
            return screen(self._problem, alpha, self._options)
        return self.pairs.take(np.flatnonzero(self.strengths > alpha))

    def alpha_for(self, n_pairs: float) -> float:
        """About where that many pairs pass."""
        if n_pairs >= self.n_allowed:
            return 0.0
        return StrengthSample(self._problem, n_pairs).alpha_for(n_pairs)

    def affordable(self, n_pairs: float) -> float:
        """The least alpha that memory allows, or 0 if it holds that many pairs."""
        return self.alpha_for(self.room) if self.room < n_pairs else 0.0

    def strongest(self, ignored: np.ndarray) -> float:
        """The largest ``|S_ij| / weight_ij``, but for free pairs and those of the ``ignored``.

        The screen's values are rounded, so the leading ones are computed again, and kept.
        """
        problem, pairs = self._problem, self.pairs
        counted = np.isfinite(self.strengths) & ~(ignored[pairs.rows] & ignored[pairs.columns])
        if not counted.any():
            return 0.0
        lower = pairs._replace(margin=-pairs.margin).strengths(problem)[counted].max()
        leading = np.flatnonzero(counted & (self.strengths >= lower))
        rows, columns, _, _ = pairs = pairs.take(leading)
        exact = pairs._replace(values=problem.source.entries(rows, columns), margin=0.0)
        self.strengths[leading] = exact.strengths(problem)
        return float(self.strengths[leading].max()) * _ROUNDING
