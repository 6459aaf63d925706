"""The rounds of a cross-validation: which penalties the folds score next, and when they stop."""

from functools import cached_property

import numpy as np

from ..._estimators.selection import choose_penalty, has_turned, score_columns, still_improving
from ..._reporting.messages import name_columns, warn
from ..._reporting.progress import Progress, progress
from .._linalg.precision import Precision
from .._problem.diagnosis import find_dependence
from .._problem.training_data import TrainingData
from .fold_paths import FoldPaths
from .folds import Fold
from .grid import SPAN, Grid
from .search_setup import no_room, warn_about_grid

# Going down, the folds report back each time that alpha has fallen by this factor. One fit far
# below the best alpha takes longer than all of the rest of a search.
_STEP = 2.0
# Mean log-likelihoods that differ by this much for each sample follow a smooth curve with one peak.
# A flatter curve can have several.
_STEEP = 10.0
_LOCAL = 3.0  # Scores that span a larger factor of alpha cannot show that the last one is the peak.
_NEAR = 1.1  # A peak that is within this factor of the best penalty is not worth another fit.
# A fold's score follows its objective, which settles long before its residual does. On a steep
# curve the residual may be this many times tol, which saves about half of the sweeps.
_RESIDUAL_SLACK = 1000.0


class CrossValidation:
    """After :meth:`run`: the falling ``alphas`` that every fold has scored, and their ``scores``.

    ``improving`` says that a smaller one may be better, and ``obstacle`` why none was tried.
    """

    def __init__(self, data: TrainingData, grid: Grid, folds: list[Fold], rule: str) -> None:
        self._paths = FoldPaths(data, grid.path_solver, folds)
        self._grid, self._rule, self._bar = grid, rule, Progress()
        self._blocked = -np.inf  # The largest penalty that some fold could not fit.
        self.alphas, self.scores = np.empty(0), np.empty((len(folds), 0))
        self.improving = False
        self.obstacle: str | None = None

    def run(self, n_rounds: int, verbose: int) -> None:
        first = self._grid.alphas
        total = None if self._grid.automatic else len(self.scores) * len(first)
        with progress(verbose, "Cross-validation", total, "fit") as self._bar:
            if not self._grid.automatic:
                self._score(first)
            elif n_rounds > 1 and self._grid.cut_short:
                self._follow_peak(n_rounds)
            else:
                self._refine_grid(n_rounds)

    def _refine_grid(self, n_rounds: int) -> None:
        """scikit-learn's rounds, with no fit at a penalty that cannot be the best of its round."""
        grid = first = self._grid.alphas
        self._score(grid[grid >= min(grid[:2].min(), grid[0] / _STEP)])
        for rounds_left in reversed(range(n_rounds)):
            while (wanted := self._undecided(grid)).size:
                self._score(wanted)
            best = self._best_of(grid)
            if not rounds_left:
                break
            lower = grid[best + 1] if best + 1 < len(grid) else self._further(SPAN)
            if lower is None:
                break
            upper = grid[best - 1 if 0 < best < len(grid) - 1 else best]
            new = np.geomspace(upper, max(lower, self._blocked), len(first) + 2)[1:-1]
            # The best can be the middle one of these too, up to rounding.
            grid = np.sort(np.append(grid, new[np.abs(new / grid[best] - 1) > 1e-9]))[::-1]
        kept = np.isin(self.alphas, grid)
        self.alphas, self.scores = self.alphas[kept], self.scores[:, kept]
        self.improving = self.alphas[-1] == grid[-1] and still_improving(self.scores)

    def _best_of(self, grid: np.ndarray) -> int:
        means = np.where(np.isin(self.alphas, grid), self.scores.mean(axis=0), -np.inf)
        return int(np.flatnonzero(grid == self.alphas[means.argmax()])[0])

    def _undecided(self, grid: np.ndarray) -> np.ndarray:
        """The next penalties to score, until the best of the ``grid`` is known."""
        alphas, means = self.alphas, self.scores.mean(axis=0)
        unscored = grid[~np.isin(grid, alphas) & (grid > self._blocked)]
        inner, below = unscored[unscored > alphas[-1]], unscored[unscored < alphas[-1]]
        step = below[below >= alphas[-1] / _STEP]
        if not self._is_steep():
            if inner.size or has_turned(self.scores, n_falls=3):
                return inner
            return step if step.size else below[:1]
        at = self._best_of(grid)
        best = grid[at]
        if self._rule != "best" and (inner > best).any():  # This rule looks above the best too.
            return inner[inner > best]
        neighbours = np.intersect1d(grid[max(at - 1, 0) : at + 2], unscored)
        for other in neighbours[:: -1 if self._peak() > best else 1]:
            between = (alphas - best) * (alphas - other) < 0
            if not (means[between] < means[alphas == best]).any():
                if other > alphas[-1]:
                    return np.array([other])
                # A penalty on the way, though not on the grid, may show that the score has turned.
                far = other < alphas[-1] / _STEP**1.5
                return step if step.size else alphas[-1:] / _STEP if far else np.array([other])
        return inner[:0]

    def _follow_peak(self, n_rounds: int) -> None:
        """Score the peak of a curve through the best penalties, again and again."""
        first = self._grid.alphas
        self._score(np.array([first[0], max(first[0] / _STEP, first[-1])][: len(first)]))
        while n_rounds:
            index = self.scores.mean(axis=0).argmax()
            best, peak = float(self.alphas[index]), self._peak()
            if index == len(self.alphas) - 1 and self.alphas[-3:][0] > _LOCAL * best:
                peak = min(peak, best / np.sqrt(_STEP))
            if best / _NEAR < peak < best * _NEAR:
                break
            if peak < self.alphas[-1] and self._blocked < 0:
                lower = first[-1] if best / _STEP > first[-1] else self._further(1 / _STEP)
                lower = min(lower or np.inf, first[-1]) if best > first[-1] else lower
                if lower is None or lower < SPAN**2 * first[0]:
                    self.improving = still_improving(self.scores)
                    break
                peak = max(peak, lower, best / _STEP)
            else:
                n_rounds -= 1
                peak = peak if peak > self._blocked else np.sqrt(best * self._blocked)
            self._score(np.array([peak]))
        if index := choose_penalty(self.scores, self._rule) * (self._rule != "best"):
            upper, chosen = self.alphas[index - 1 : index + 1]
            self._score(np.geomspace(upper, chosen, len(first) + 2)[1:-1])

    def _peak(self) -> float:
        """Of ``a + b log(alpha) - c / alpha`` through the best penalty and its neighbours.

        A score falls slowly above its peak, and fast below. It is 0 if the score is still rising
        with no peak in sight.
        """
        alphas, means = self.alphas, self.scores.mean(axis=0)
        index = int(means.argmax())
        if index == 0 and len(alphas) > 1:
            return float(np.sqrt(alphas[0] * alphas[1]))
        if len(alphas) < 3:
            return 0.0
        near = min(index, len(alphas) - 2) + np.arange(-1, 2)
        ratios = alphas[near] / alphas[index]
        terms = np.column_stack([np.ones(3), np.log(ratios), -1 / ratios])
        _, b, c = np.linalg.lstsq(terms, means[near])[0]
        return float(alphas[index] * c / -b) if b < 0 < c else 0.0

    def _is_steep(self) -> bool:
        return self.scores.size > 0 and np.ptp(self.scores.mean(axis=0)) > _STEEP

    @cached_property
    def _dependent(self) -> np.ndarray:
        """The variables, if any, on whose account no smaller alpha would ever be the best."""
        whole = self._grid.path_solver
        whole.screen.cover(self._grid.alphas[0])
        return find_dependence(whole.problem, whole.screen.pairs, whole.options.budget).involved

    def _further(self, span: float) -> float | None:
        """A new end, down to ``span`` times the last. None if there is no use or room for one."""
        if self._dependent.size:
            return None
        last = float(self.alphas[-1])
        n_edges = max(len(known[last].values) for known in self._paths.models)
        lower = self._grid.further(last, n_edges, span)
        if lower is None:
            self.obstacle = no_room(n_edges, self._grid.path_solver)
        return lower

    def _score(self, alphas: np.ndarray) -> None:
        """Add the scores of these falling penalties, as far as every fold gets."""
        scores = self._paths.fit(alphas, self._bar, _RESIDUAL_SLACK if self._is_steep() else 1.0)
        if (reached := scores.shape[1]) < len(alphas):
            self.obstacle, self._blocked = f"in one fold, {self._paths.obstacle}", alphas[reached]
        alphas, scores = np.append(self.alphas, alphas[:reached]), np.hstack([self.scores, scores])
        order = np.argsort(-alphas, kind="stable")
        self.alphas, self.scores = alphas[order], scores[:, order]

    def warn_about_grid(self, model: Precision) -> None:
        alphas, best = self.alphas, choose_penalty(self.scores, "best")
        if best == len(alphas) - 1 > 0 and self._dependent.size:
            columns = name_columns(self._dependent, self._grid.path_solver.problem.names)
            warn(
                f"No alpha is best: X has an exact linear dependence in {columns}, so the score "
                f"improves without end as alpha falls. The search stopped at "
                f"alpha={alphas[-1]:.4g}. Drop the columns that are constant, or that copy or "
                "combine others."
            )
        else:
            warn_about_grid(self._grid, alphas, best, self.improving, self.obstacle, model)

    def results(self) -> dict[str, np.ndarray]:
        """``cv_results_``."""
        alphas, scores, unpenalised = self.alphas, self.scores, self._paths.unpenalised
        if alphas[-1] > 0 and np.isfinite(unpenalised).all():
            alphas, scores = np.append(alphas, 0), np.column_stack([scores, unpenalised])
        return {"alphas": alphas, **score_columns(scores)}
