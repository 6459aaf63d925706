"""The rounds of a cross-validation: which penalties the folds score next, and when they stop."""

from dataclasses import replace
from math import ceil, log

import numpy as np

from ..._estimators.selection import choose_penalty, has_turned, mean_scores, search_grid
from ..._reporting.progress import Progress, progress
from ..._runtime.tasks import run_tasks
from .._linalg.precision import Precision
from .._problem.training_data import TrainingData
from .._solve.small import largest_small
from .folds import Outcome, Study, score_fold
from .grid import SPAN, Grid
from .search_setup import no_room
from .tally import Tally

Fold = tuple[np.ndarray, np.ndarray]

_SAME = 1e-9  # Penalties closer than this share differ only by rounding.
# On the way down an automatic grid, the folds report back each time that alpha has fallen by this
# factor. A smaller one wastes less on slow fits past the best alpha, but reads the rows more often.
_STEP = 2.0
# A fold's score follows its objective, which settles long before its residual does. So the residual
# of a fold that is not small may be this many times tol, which saves about half of its sweeps.
_RESIDUAL_SLACK = 1000.0


class CrossValidation:
    """After :meth:`run`: the falling ``alphas`` that every fold has scored, and their ``scores``.

    ``obstacle`` says why it could go no lower, if that is so, and ``tally`` counts its fits.
    """

    def __init__(self, data: TrainingData, grid: Grid, folds: list[Fold]) -> None:
        path_solver = grid.path_solver
        options, size = path_solver.options, path_solver.problem.size
        # A small problem's fits cost so little that its default search can be scikit-learn's: each
        # fold meets tol, and no round of four penalties is cut short.
        self._small = small = size <= largest_small(options)
        fold_options = replace(
            options,
            n_jobs=1 if len(folds) > 1 else options.n_jobs,
            residual_slack=1.0 if small else _RESIDUAL_SLACK,
        )
        self._study = Study(data, fold_options, path_solver.max_edges)
        self._max_threads = 1 if options.verbose else data.fits_at_once()

        self._grid, self._folds, self._bar = grid, folds, Progress()
        self._known: list[dict[float, Precision]] = [{} for _ in folds]
        self._unpenalised = np.empty(0)
        self._rounds_left = 0
        self._blocked: float | None = None  # The largest penalty that some fold could not fit.
        self.alphas, self.scores = np.empty(0), np.empty((len(folds), 0))
        self.obstacle: str | None = None
        self.tally = Tally()

    def run(self, n_rounds: int, verbose: int) -> None:
        first = self._grid.alphas
        if n_rounds > 1:
            first = np.append(first[0], self._in_steps(first))
        # Added steps narrow the first bracket as a round of refinement would, so they count as one.
        self._rounds_left = n_rounds - 1 - (len(first) > len(self._grid.alphas))
        total = len(self._folds) * (len(first) + self._rounds_left * len(self._grid.alphas))
        with progress(verbose, "Cross-validation", total, "fit") as self._bar:
            self.alphas, self.scores = search_grid(
                first, self._score, self._propose, n_rounds, falling=True
            )

    def _in_steps(self, alphas: np.ndarray) -> np.ndarray:
        """``alphas[1:]``, and enough penalties before each that none falls by over ``_STEP``.

        A fit far below the best alpha takes longer than all of the rest of a search.
        """
        if self._small or len(alphas) < 2:
            return alphas[1:]
        parts = max(ceil(log(alphas[0] / alphas[1], _STEP)), 1)
        return np.geomspace(alphas[0], alphas[-1], parts * (len(alphas) - 1) + 1)[1:]

    def _score(self, alphas: np.ndarray) -> np.ndarray:
        """Score a round, or as many of its first penalties as can hold the best."""
        if not self._grid.automatic:
            return self._score_on_each_fold(alphas)
        if (self.alphas < alphas.max()).any():
            return self._refine(alphas)
        return self._descend(alphas)

    def _refine(self, alphas: np.ndarray) -> np.ndarray:
        """Score one side of the best penalty, and the other unless that found a better one."""
        best = choose_penalty(self.scores, "best")
        above = alphas > self.alphas[best]
        count = len(alphas) if self._small else np.count_nonzero(above == above[0])
        scores = self._score_on_each_fold(alphas[:count])
        improved = (mean_scores(scores) > mean_scores(self.scores)[best]).any()
        if improved or count == len(alphas) or scores.shape[1] < count:
            return scores
        return np.hstack([scores, self._score_on_each_fold(alphas[count:])])

    def _descend(self, alphas: np.ndarray) -> np.ndarray:
        """Score falling penalties, until the score has clearly turned."""
        earlier, scores = len(self.alphas), self.scores
        while len(alphas) and not self._has_turned(scores):
            lowest = min(self._known[0], default=alphas[0]) / _STEP
            count = max(np.count_nonzero(alphas > lowest) + (not earlier and not scores.size), 1)
            stage, alphas = alphas[:count], alphas[count:]
            new = self._score_on_each_fold(stage)
            scores = np.hstack([scores, new])
            if new.shape[1] < len(stage):
                break
        return scores[:, earlier:]

    def _has_turned(self, scores: np.ndarray) -> bool:
        if self._small:
            return has_turned(scores, n_falls=3)
        # Once the mean has risen, its fall brackets the best, however much the folds disagree.
        means = mean_scores(scores)
        has_risen = len(means) > 1 and means[1:].max() > means[0]
        return has_turned(means[None] if has_risen else scores, n_falls=1)

    def _score_on_each_fold(self, alphas: np.ndarray) -> np.ndarray:
        """The scores by fold and penalty, as far as every fold got."""
        high = min((alpha for alpha in self._known[0] if alpha > alphas[0]), default=np.inf)
        low = max((alpha for alpha in self._known[0] if alpha < alphas[-1]), default=0)
        tasks = [
            (*fold, alphas, {alpha: known[alpha] for alpha in known if low <= alpha <= high})
            for fold, known in zip(self._folds, self._known, strict=True)
        ]
        n_jobs = self._grid.path_solver.options.n_jobs
        outcomes: list[Outcome] = []
        for outcome in run_tasks(score_fold, self._study, tasks, n_jobs, self._max_threads):
            outcomes.append(outcome)
            self.tally.merge(outcome.tally)
            self._bar.advance(len(alphas))
        if not len(self._unpenalised):
            self._unpenalised = np.array([outcome.unpenalised for outcome in outcomes])
        shortest = min(outcomes, key=lambda outcome: len(outcome.scores))
        reached = len(shortest.scores)
        if shortest.obstacle:
            self.obstacle, self._blocked = f"in one fold, {shortest.obstacle}", alphas[reached]
        for known, outcome in zip(self._known, outcomes, strict=True):
            known.update(zip(alphas[:reached].tolist(), outcome.precisions, strict=False))
        return np.array([outcome.scores[:reached] for outcome in outcomes])

    def _propose(self, alphas: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
        """The next round, as in scikit-learn, or None if there is nowhere left to look."""
        self.alphas, self.scores = alphas, scores
        best = float(alphas[choose_penalty(scores, "best")])
        ends = self._bracket(best)
        if ends is None:
            return None
        self._rounds_left -= 1
        inside = np.geomspace(*ends, len(self._grid.alphas) + 2)[:-1]
        if ends[0] == alphas[-1]:
            return self._in_steps(inside)
        return self._likelier_side_first(inside[1:], best) if self._rounds_left >= 0 else None

    def _likelier_side_first(self, alphas: np.ndarray, best: float) -> np.ndarray:
        """Put first the side of ``best`` on which a parabola through its neighbours peaks."""
        near = np.flatnonzero(self.alphas == best)[0] + np.arange(-1, 2)
        if self._small or near[0] < 0:
            return alphas
        places, means = np.log(self.alphas[near]), mean_scores(self.scores)[near]
        gaps, rises = np.diff(places), np.diff(means)
        peaks_below = rises @ gaps[::-1] ** 2 > 0
        return np.roll(alphas, np.count_nonzero(alphas <= best)) if peaks_below else alphas

    def _bracket(self, best: float) -> tuple[float, float] | None:
        """The neighbours of the ``best`` penalty. If it is the smallest, it and a smaller one."""
        above = self.alphas[self.alphas > best * (1 + _SAME)]
        below = self.alphas[self.alphas < best * (1 - _SAME)]
        if len(below):
            return (above[-1] if len(above) else best), below[0]
        if self._blocked is not None:
            return best, self._blocked
        if self._grid.dependent.size:
            return None
        n_edges = max(len(known[best].values) for known in self._known)
        lower = self._grid.further(best, n_edges, SPAN)
        if lower is None:
            self.obstacle = no_room(n_edges, self._grid.path_solver)
        return None if lower is None else (best, lower)

    def results(self) -> dict[str, np.ndarray]:
        """``cv_results_``."""
        alphas, scores = self.alphas, self.scores
        if alphas[-1] > 0 and np.isfinite(self._unpenalised).all():
            alphas, scores = np.append(alphas, 0), np.column_stack([scores, self._unpenalised])
        return {
            "alphas": alphas,
            **{f"split{fold}_test_score": row for fold, row in enumerate(scores)},
            "mean_test_score": scores.mean(axis=0),
            "std_test_score": scores.std(axis=0),
        }
