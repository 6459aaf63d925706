"""Cross-validation over a grid of ``C`` and some shares of L1."""

from collections.abc import Sequence
from itertools import product, takewhile
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax

from ..._estimators.selection import has_turned, mean_scores, still_improving
from ..._reporting.progress import progress
from ..._runtime.tasks import sending_once, task_threads
from .._inputs.formulation import solving
from .._inputs.training_data import TrainingData
from .._solve.solution import Solution
from .fitting import fit_path
from .folds import Fold
from .grid import Grid
from .models import stack
from .relaxing import SHARES, refit
from .scoring import Scorer
from .shared_data import SharedData

_ROUNDS = 5  # In which a grid is scored, so that the search can end once the scores have turned.
_MAX_EXTENSIONS = 3  # Of an automatic grid. Each costs more than the last.
_EXTENSION_SPAN = 10.0  # Each extension multiplies the largest C by about this.


class CrossValidation(NamedTuple):
    """Every model that was tried, and its score on its fold's test rows."""

    Cs: np.ndarray  # Increasing.
    scores: np.ndarray  # By fold, share of L1, share of the refit and C.
    paths: list[list[Solution]]  # The penalised models of each fold and share of L1.


def best_shares(scores: np.ndarray) -> tuple[int, int]:
    """The positions of the shares of L1 and of the refit with the best mean score at any ``C``."""
    return divmod(int(mean_scores(scores).max(axis=2).argmax()), scores.shape[2])


def cross_validate(
    shared: SharedData,
    folds: Sequence[Fold],
    l1_ratios: Sequence[float],
    grid: Grid,
    scorer: Scorer,
    *,
    may_extend: bool,
    relax: bool,
    n_jobs: int | None,
    verbose: int,
) -> CrossValidation:
    """Fit and score a path for each fold and share of L1."""
    jobs, step = list(product(folds, l1_ratios)), max(len(grid.Cs) // _ROUNDS, 2)
    paths: list[list[Solution]] = [[] for _ in jobs]
    in_task = scorer if scorer.is_thread_safe or task_threads(n_jobs) == 1 else None
    n_shares = len(SHARES) if relax else 1

    def score(new: np.ndarray) -> np.ndarray:
        starts = [path[-1] if path else None for path in paths]
        tasks = [
            (*job, new, start, relax, in_task) for job, start in zip(jobs, starts, strict=True)
        ]
        with progress(verbose, "Cross-validation", len(jobs), "fold") as bar:
            results = shared.run(_fit_fold, tasks, n_jobs, bar)
        scores = np.full((len(jobs), n_shares, len(new)), np.nan)
        exists = np.zeros(scores.shape, dtype=bool)
        for at, (models, blends) in enumerate(results):
            fold, l1_ratio = jobs[at]
            paths[at] += models
            for share, blend in enumerate(blends):
                own = blend if in_task else scorer(shared.data, fold, l1_ratio, new, blend)
                scores[at, share, : len(own)], exists[at, share, : len(own)] = own, True
        shape = len(folds), len(l1_ratios), n_shares, len(new)
        return np.where(exists.reshape(shape).all(axis=0), scores.reshape(shape), np.nan)

    Cs = grid.Cs[: max(2 * step, int(grid.Cs.searchsorted(grid.settled, "right")) + 1)]
    with sending_once():
        scores = score(Cs)
        while len(new := grid.Cs[len(Cs) : len(Cs) + step]):
            if all(has_turned(each, n_falls=step) for each in scores[:, :, 0].swapaxes(0, 1)):
                return CrossValidation(Cs, scores, paths)
            Cs, scores = np.append(Cs, new), np.append(scores, score(new), axis=-1)
        for _ in range(_MAX_EXTENSIONS * may_extend):
            if not still_improving(scores[:, best_shares(scores[:, :, :1])[0], 0]):
                break
            spacing = np.diff(np.log(Cs)).min()
            count = np.ceil(np.log(_EXTENSION_SPAN) / spacing - 0.01)
            new = Cs[-1] * np.exp(spacing * np.arange(1, 1 + count))
            Cs, scores = np.append(Cs, new), np.append(scores, score(new), axis=-1)
    return CrossValidation(Cs, scores, paths)


def _fit_fold(
    shared: SharedData,
    fold: Fold,
    l1_ratio: float,
    Cs: np.ndarray,
    start: Solution | None,
    relax: bool,
    scorer: Scorer | None,
) -> tuple[list[Solution], list[Any]]:
    """The path, and for each share of the refit its models or, with a ``scorer``, their scores.

    The blends end before the first model that has no refit, since later ones have more features.
    """
    with solving(shared.data):
        formulation = shared.formulate(l1_ratio, fold.train)
        models = fit_path(formulation, Cs, start=start)
    blends = [stack(models)]
    refits: Any = (refit(formulation.data, model) for model in models)
    if relax and (existing := list(takewhile(bool, refits))):
        shrunk, unshrunk = stack(models[: len(existing)]), stack(existing)
        blends += [(1 - share) * shrunk + share * unshrunk for share in SHARES[1:]]
    return models, [scorer(shared.data, fold, l1_ratio, Cs, b) if scorer else b for b in blends]


def average_the_best(
    data: TrainingData, search: CrossValidation, folds: Sequence[Fold], means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Average each fold's best model, as ``refit=False`` asks. ``means`` are those of X's columns.

    Each class counts in the folds that trained on it. Returns the mean coefficients, the models'
    places among the shares of L1 and the values of ``C``, and their largest optimality.
    """
    scores, present = search.scores[:, :, 0], np.array([fold.present_classes for fold in folds])
    counted = ~np.isnan(scores).all(axis=(1, 2))
    if (counted & (present.sum(axis=1) > 1)).any():  # A fold with one class learns nothing.
        counted &= present.sum(axis=1) > 1
    counted, n_ratios = np.flatnonzero(counted), scores.shape[1]
    # Ties go to the smallest C.
    best = np.nanargmax(scores[counted].transpose(0, 2, 1).reshape(len(counted), -1), axis=1)
    places, ratios = np.divmod(best, n_ratios)
    jobs = counted * n_ratios + ratios
    chosen = [search.paths[job][at] for job, at in zip(jobs, places, strict=True)]

    saw = present[counted] if data.n_outputs > 1 else np.ones((len(counted), 1), dtype=bool)
    seen = saw.any(axis=0)
    shares = np.where(seen, saw, 1) / np.where(seen, saw, 1).sum(axis=0)
    coef = (sp.hstack([sp.diags_array(own) for own in shares]) @ stack(chosen)).toarray()
    if data.intercept_weight == 0 and not (saw == seen).all():
        # A model's scores can share any shift, which cancels only among classes that are averaged
        # over the same folds. So the intercepts average the mean sample's log probabilities.
        centre = np.append(means, 1)
        log_probabilities = log_softmax((stack(chosen) @ centre).reshape(saw.shape), axis=1)
        corrections = (shares * log_probabilities).sum(axis=0) - coef @ centre
        coef[seen, -1] += corrections[seen]
        coef[seen, -1] -= coef[seen, -1].mean()
    return coef, ratios, places, max(model.optimality for model in chosen)
