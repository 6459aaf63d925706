"""Fitting several subsets of the rows side by side, along the same penalties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._reporting.progress import Progress
from ..._runtime.tasks import run_tasks, worker_count
from .._linalg.precision import Precision
from .._problem.options import Options
from .._problem.training_data import TrainingData
from .folds import Fold
from .held_out import HeldOut
from .path_solver import PathSolver
from .tally import Tally


class FoldPaths:
    """A path for each fold. Their fits are counted in the tally of the ``whole`` data's solver."""

    def __init__(self, data: TrainingData, whole: PathSolver, folds: list[Fold]) -> None:
        self._data, self._whole, self._folds = data, whole, folds
        self._held_out: list[HeldOut | None] = [None] * len(folds)
        self.models: list[dict[float, Precision]] = [{} for _ in folds]
        """Each fold's, by alpha. Later fits start from them."""

        self.unpenalised = np.empty(0)
        """Each fold's score of the inverse of ``S``, or NaN."""

        self.obstacle: str | None = None
        """Why a fold last stopped short."""

    def fit(self, alphas: np.ndarray, bar: Progress, residual_slack: float = 1.0) -> np.ndarray:
        """The scores, by fold, of as many of the falling ``alphas`` as every fold reaches."""
        options, at_once = self._whole.options, self._data.fits_at_once()
        n_jobs = 1 if len(self._folds) > 1 else options.n_jobs
        # Where memory allows, a fold's rows are read once for all of its rounds.
        keep = worker_count(options.n_jobs) == 1 and len(self._folds) <= at_once
        own = replace(options, n_jobs=n_jobs, residual_slack=residual_slack)
        above = min((alpha for alpha in self.models[0] if alpha >= alphas[0]), default=np.inf)
        starts = [models.get(above) for models in self.models]
        tasks = [
            (*each, alphas, own, self._whole.max_edges, keep)
            for each in zip(self._folds, starts, self._held_out, strict=True)
        ]
        outcomes, n_threads = [], 1 if options.verbose else at_once
        for outcome in run_tasks(_fit_fold, self._data, tasks, options.n_jobs, n_threads):
            outcomes.append(outcome)
            self._whole.tally.merge(outcome.tally)
            bar.advance(len(alphas))
        if not self.models[0]:
            self.unpenalised = np.array([outcome.unpenalised for outcome in outcomes])
        self._held_out = [outcome.held_out for outcome in outcomes]
        shortest = min(outcomes, key=lambda outcome: len(outcome.scores))
        reached, self.obstacle = len(shortest.scores), shortest.obstacle or self.obstacle
        for known, outcome in zip(self.models, outcomes, strict=True):
            known.update(zip(alphas[:reached].tolist(), outcome.models, strict=False))
        return np.array([outcome.scores[:reached] for outcome in outcomes])


class _Outcome(NamedTuple):
    scores: list[float]
    models: list[Precision]
    obstacle: str | None
    tally: Tally
    unpenalised: float
    held_out: HeldOut | None


def _fit_fold(
    data: TrainingData,
    fold: Fold,
    start: Precision | None,
    held_out: HeldOut | None,
    alphas: np.ndarray,
    options: Options,
    max_edges: float,
    keep: bool,
) -> _Outcome:
    """A fold without test rows scores NaN."""
    problem = held_out.problem if held_out else data.problem(fold.train, fold.train_weights)
    if not held_out and len(fold.test):
        held_out = HeldOut(data, fold.test, problem, fold.test_weights)
    path, scores, models = PathSolver(problem, options, max_edges, start), [], []
    for solution in path.follow(alphas, spare_first=not start):
        scores.append(held_out.score(solution) if held_out else np.nan)
        models.append(solution.precision)
    unpenalised = held_out.unpenalised_score() if held_out and not start else np.nan
    return _Outcome(
        scores, models, path.obstacle, path.tally, unpenalised, held_out if keep else None
    )
