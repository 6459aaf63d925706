"""Cross-validation over a grid of ``C`` and some shares of L1."""

from collections.abc import Sequence
from itertools import product, takewhile
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax

from ..._estimators.selection import has_turned, mean_scores, search_grid, still_improving
from ..._reporting.progress import progress
from ..._runtime.tasks import sending_once, task_threads
from .._inputs.columns import means_and_deviations
from .._inputs.formulation import solving
from .._inputs.training_data import TrainingData
from .fitting import fit_path
from .folds import Fold, FoldScorer
from .grid import Grid
from .models import Models
from .relaxing import SHARES, refit
from .shared_data import SharedData

_ROUNDS = 5  # In which a grid is scored, so that the search can end once the scores have turned.
_MAX_EXTENSIONS = 3  # Of an automatic grid. Each costs more than the last.
_EXTENSION_SPAN = 10.0  # Each extension multiplies the largest C by about this.


class CrossValidation(NamedTuple):
    """Every model that was tried, and its score on its fold's test rows."""

    Cs: np.ndarray  # Increasing.
    scores: np.ndarray  # By fold, share of L1, share of the refit and C.
    models: Models  # The penalised ones, by fold, share of L1 and C.


def best_shares(scores: np.ndarray) -> tuple[int, int]:
    """The positions of the shares of L1 and of the refit with the best mean score at any ``C``."""
    return divmod(int(mean_scores(scores).max(axis=2).argmax()), scores.shape[2])


def cross_validate(
    shared: SharedData,
    folds: Sequence[Fold],
    l1_ratios: Sequence[float],
    grid: Grid,
    scorer: FoldScorer,
    *,
    may_extend: bool,
    relax: bool,
    n_jobs: int | None,
    verbose: int,
) -> CrossValidation:
    """Fit and score a path for each fold and share of L1."""
    jobs, step = list(product(folds, l1_ratios)), max(len(grid.Cs) // _ROUNDS, 2)
    paths: list[list[Models]] = [[] for _ in jobs]  # Each job's models, a part for each round.
    scorer_in_task = scorer if scorer.is_thread_safe or task_threads(n_jobs) == 1 else None
    extensions = iter(range(_MAX_EXTENSIONS * may_extend))

    def score(new: np.ndarray) -> np.ndarray:
        tasks = [
            (fold, l1_ratio, new, path[-1].one(-1) if path else None, relax, scorer_in_task)
            for (fold, l1_ratio), path in zip(jobs, paths, strict=True)
        ]
        scores = np.full((len(jobs), len(SHARES) if relax else 1, len(new)), np.nan)
        exists = np.ones((len(l1_ratios), *scores.shape[1:]), dtype=bool)
        with (
            progress(verbose, "Cross-validation", len(jobs), "fold") as bar,
            shared.running(_fit_fold, tasks, n_jobs, bar) as results,
        ):
            for at, (models, blends) in enumerate(results):
                paths[at].append(models)
                for share in range(scores.shape[1]):
                    own = blends[share] if share < len(blends) else np.zeros(0)
                    if sp.issparse(own):
                        Cs = new[: own.shape[0] // models.n_outputs]
                        own = scorer(shared.data, jobs[at][0], own, Cs, jobs[at][1])
                    scores[at, share, : len(own)] = own
                    exists[at % len(l1_ratios), share, len(own) :] = False
        return np.where(exists, scores.reshape(len(folds), *exists.shape), np.nan)

    def propose(Cs: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
        penalised = scores[:, :, 0]
        if len(Cs) < len(grid.Cs):
            turned = (has_turned(each, n_falls=step) for each in penalised.swapaxes(0, 1))
            return None if all(turned) else grid.Cs[len(Cs) : len(Cs) + step]
        best = penalised[:, best_shares(scores[:, :, :1])[0]]
        if not still_improving(best) or next(extensions, None) is None:
            return None
        spacing = np.diff(np.log(Cs)).min()
        count = np.ceil(np.log(_EXTENSION_SPAN) / spacing - 0.01)
        return Cs[-1] * np.exp(spacing * np.arange(1, 1 + count))

    first = grid.Cs[: max(2 * step, int(grid.Cs.searchsorted(grid.settled, "right")) + 1)]
    with sending_once():
        n_rounds = len(grid.Cs) + _MAX_EXTENSIONS
        Cs, scores = search_grid(first, score, propose, n_rounds, falling=False)
    return CrossValidation(Cs, scores, Models.joined([part for path in paths for part in path]))


def _fit_fold(
    shared: SharedData,
    fold: Fold,
    l1_ratio: float,
    Cs: np.ndarray,
    start: sp.csr_array | None,
    relax: bool,
    scorer: FoldScorer | None,
) -> tuple[Models, list[Any]]:
    """The path, and for each share of the refit its models or, with a ``scorer``, their scores.

    The blends end before the first model that has no refit, since later ones have more features.
    """
    with solving(shared.data):
        formulation = shared.formulate(l1_ratio, fold.train)
        models = fit_path(formulation, Cs, start=start)
    every_refit = (refit(formulation.data, models.one(at)) for at in range(len(Cs) * relax))
    blends = [models.coef]
    if refits := list(takewhile(lambda each: each is not None, every_refit)):
        unshrunk = sp.vstack(refits, format="csr")
        shrunk = models.coef[: unshrunk.shape[0]]
        blends += [(1 - share) * shrunk + share * unshrunk for share in SHARES[1:]]
    if scorer is None:
        return models, blends
    return models, [
        scorer(shared.data, fold, each, Cs[: each.shape[0] // models.n_outputs], l1_ratio)
        for each in blends
    ]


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
    scores, present = search.scores[:, :, 0], np.array([fold.present_classes for fold in folds])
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
