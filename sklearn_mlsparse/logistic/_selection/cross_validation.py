"""Cross-validation over a grid of ``C`` and some shares of L1."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax

from ..._estimators.selection import mean_scores, search_grid, still_improving
from ..._reporting.progress import progress
from ..._runtime.tasks import sending_once, task_threads
from .._inputs.columns import means_and_deviations
from .._inputs.formulation import solving
from .._inputs.training_data import TrainingData
from .fitting import fit_path
from .folds import Fold, FoldScorer
from .models import Models
from .shared_data import SharedData

_MAX_EXTENSIONS = (
    3  # Of an automatic grid. Each tries denser models, which cost more than the last.
)
_EXTENSION_SPAN = 10.0  # Each extension multiplies the largest C by about this.


class CrossValidation(NamedTuple):
    """Every model that was tried, and its score on its fold's test rows."""

    Cs: np.ndarray  # Increasing.
    scores: np.ndarray  # By fold, share of L1 and C.
    models: Models  # In the order of ``scores.ravel()``.


def best_ratio(scores: np.ndarray) -> int:
    """The position of the share of L1 that has the best mean score at any ``C``."""
    return int(mean_scores(scores).max(axis=1).argmax())


def cross_validate(
    shared: SharedData,
    folds: Sequence[Fold],
    l1_ratios: Sequence[float],
    Cs: np.ndarray,
    scorer: FoldScorer,
    *,
    may_extend: bool,
    n_jobs: int | None,
    verbose: int,
) -> CrossValidation:
    """Fit and score a path for each fold and share of L1, along the increasing ``Cs``."""
    jobs = list(product(folds, l1_ratios))
    paths: list[list[Models]] = [[] for _ in jobs]  # Each job's models, a part for each round.
    scorer_in_task = scorer if scorer.is_thread_safe or task_threads(n_jobs) == 1 else None

    def score(new: np.ndarray) -> np.ndarray:
        tasks = [
            (fold, l1_ratio, new, path[-1].one(-1) if path else None, scorer_in_task)
            for (fold, l1_ratio), path in zip(jobs, paths, strict=True)
        ]
        all_scores = []
        with (
            progress(verbose, "Cross-validation", len(jobs), "fold") as bar,
            shared.running(_fit_fold, tasks, n_jobs, bar) as results,
        ):
            for (fold, l1_ratio), path, (models, scores) in zip(jobs, paths, results, strict=True):
                if scores is None:
                    scores = scorer(shared.data, fold, models, new, l1_ratio)
                path.append(models)
                all_scores.append(scores)
        return np.reshape(all_scores, (len(folds), len(l1_ratios), len(new)))

    with sending_once():
        n_rounds = 1 + _MAX_EXTENSIONS * may_extend
        Cs, scores = search_grid(Cs, score, _extension, n_rounds, falling=False)
    return CrossValidation(Cs, scores, Models.joined([part for path in paths for part in path]))


def _fit_fold(
    shared: SharedData,
    fold: Fold,
    l1_ratio: float,
    Cs: np.ndarray,
    start: sp.csr_array | None,
    scorer: FoldScorer | None,
) -> tuple[Models, np.ndarray | None]:
    with solving(shared.data):
        models = fit_path(shared.formulate(l1_ratio, fold.train), Cs, start=start)
    return models, None if scorer is None else scorer(shared.data, fold, models, Cs, l1_ratio)


def _extension(Cs: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
    """Larger values at the grid's own spacing, if its last is clearly the best."""
    if not still_improving(scores[:, best_ratio(scores)]):
        return None
    step = np.diff(np.log(Cs)).min()
    count = np.ceil(np.log(_EXTENSION_SPAN) / step - 0.01)
    return Cs[-1] * np.exp(step * np.arange(1, 1 + count))


class Average(NamedTuple):
    """The mean of each fold's best model and penalty."""

    coef: np.ndarray  # By output and feature, with the intercepts last.
    Cs: np.ndarray  # Each fold's best.
    l1_ratio: float
    optimality: float  # The largest among those models.


def average_the_best(
    data: TrainingData, search: CrossValidation, folds: Sequence[Fold], l1_ratios: np.ndarray
) -> Average:
    """Average as ``refit=False`` asks. Each class counts in the folds that trained on it."""
    scores, present = search.scores, np.array([fold.present_classes for fold in folds])
    counted = ~np.isnan(scores).all(axis=(1, 2))
    if (counted & (present.sum(axis=1) > 1)).any():  # A fold with one class learns nothing.
        counted &= present.sum(axis=1) > 1
    counted = np.flatnonzero(counted)
    # Ties go to the smallest C.
    best = np.nanargmax(scores[counted].transpose(0, 2, 1).reshape(len(counted), -1), axis=1)
    places, ratios = np.divmod(best, len(l1_ratios))
    chosen = search.models.take(np.ravel_multi_index((counted, ratios, places), scores.shape))

    saw = present[counted] if chosen.n_outputs > 1 else np.ones((len(counted), 1), dtype=bool)
    seen = saw.any(axis=0)
    shares = np.where(seen, saw, 1) / np.where(seen, saw, 1).sum(axis=0)
    coef = (sp.hstack([sp.diags_array(own) for own in shares]) @ chosen.coef).toarray()
    if data.intercept_weight == 0 and not (saw == seen).all():
        # A model's scores can share any shift, which cancels only among classes that are averaged
        # over the same folds. So the intercepts average the mean sample's log probabilities.
        centre = np.append(means_and_deviations(data.X, data.sample_weight)[0], 1)
        log_probabilities = log_softmax((chosen.coef @ centre).reshape(saw.shape), axis=1)
        corrections = (shares * log_probabilities).sum(axis=0) - coef @ centre
        coef[seen, -1] += corrections[seen]
        coef[seen, -1] -= coef[seen, -1].mean()
    return Average(
        coef,
        search.Cs[places],
        float(l1_ratios[ratios].mean()),
        float(chosen.outcomes.optimality.max()),
    )
