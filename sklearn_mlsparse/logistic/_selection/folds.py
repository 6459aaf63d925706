"""The folds of a cross-validation, and the score of a path on a fold's test rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._reporting.messages import warn
from .._inputs.training_data import TrainingData
from .models import Models
from .scoring import ModelFactory, NamedScorer, held_out_scores, told_the_classes


class Fold(NamedTuple):
    """Row numbers, the scorer's arguments for the test rows, and the training rows' classes."""

    train: np.ndarray
    test: np.ndarray
    score_params: dict[str, Any]
    present_classes: np.ndarray


def make_folds(data: TrainingData, splits: Iterable[Any], score_params: dict) -> list[Fold]:
    """A fold for each split. Each of the ``score_params`` that is by sample is cut to its rows."""
    rows, folds = np.arange(len(data.encoded)), []
    for train, test in splits:
        train, test = rows[train], rows[test]
        held_out = {
            name: np.asarray(value)[test] if np.shape(value)[:1] == rows.shape else value
            for name, value in score_params.items()
        }
        folds.append(Fold(train, test, held_out, data.on_rows(train).present_classes()))
    if not folds:
        raise ValueError("cv gave no folds. A generator of splits can be used only once.")
    in_every_fold = np.all([fold.present_classes for fold in folds], axis=0)
    lacking = data.classes[data.present_classes() & ~in_every_fold].tolist()
    if lacking:
        warn(
            f"A training fold has no sample of class {', '.join(map(repr, lacking))}, so its "
            "models never predict it. Merge or drop rare classes, or use fewer folds.",
        )
    return folds


class FoldScorer:
    """The search's ``scoring``, applied to all the models of a fold."""

    def __init__(self, scoring: Any, classes: np.ndarray, make_model: ModelFactory) -> None:
        self._make_model = make_model
        self._scorer = (
            told_the_classes(scoring, classes)
            if callable(scoring)
            else NamedScorer(scoring, len(classes), make_model, every_class=True)
        )

    @property
    def is_thread_safe(self) -> bool:
        """False for the user's code, and for scikit-learn's, which changes the warning filters."""
        return isinstance(self._scorer, NamedScorer) and not self._scorer.calls_scikit_learn

    def __call__(
        self, data: TrainingData, fold: Fold, models: Models, Cs: np.ndarray, l1_ratio: float
    ) -> np.ndarray:
        """The score of each model, or NaN if the test rows have no weight."""
        rows, params = fold.test, fold.score_params
        weights = params.get("sample_weight")
        if not len(rows) or (weights is not None and not np.any(weights)):
            return np.full(len(Cs), np.nan)
        encoded = data.encoded[rows]
        if isinstance(self._scorer, NamedScorer):
            blocks = held_out_scores(data, rows, models)
            return np.concatenate([self._scorer(scores, encoded, **params) for scores in blocks])

        X, y, scores = data.X[rows], data.classes[encoded], np.empty(len(Cs))
        offset = None if data.offset is None else data.offset[rows]
        for at, C in enumerate(Cs):
            coef = models.one(at).toarray()
            model = self._make_model(data.classes, coef, offset, C=C, l1_ratio=l1_ratio)
            scores[at] = self._scorer(model, X, y, **params)
        return scores
