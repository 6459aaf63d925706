"""The folds of a cross-validation."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, StratifiedKFold, check_cv

from ..._estimators.selection import split_counted
from ..._reporting.messages import warn
from .._design.matrix import Design
from .._inputs.training_data import TrainingData

_N_FOLDS = 5


class Fold(NamedTuple):
    """Some rows to train on and some to score."""

    train: np.ndarray  # By row, the factor of its weight.
    test: np.ndarray  # Row numbers.
    score_params: dict[str, Any]  # The scorer's arguments for those rows.
    present_classes: np.ndarray  # Of the training rows.


def make_folds(
    data: TrainingData, cv: Any, sample_weight: np.ndarray, split_params: dict, score_params: dict
) -> list[Fold]:
    """A fold for each split. Each of the ``score_params`` that is by sample is cut to its rows."""
    n_samples, folds = len(sample_weight), []
    for train, test, shares in _splits(data, cv, sample_weight, split_params):
        held_out = {
            name: np.asarray(value)[test] if np.shape(value)[:1] == (n_samples,) else value
            for name, value in score_params.items()
        }
        if shares is not None:
            held_out["sample_weight"] = shares * held_out.get("sample_weight", sample_weight[test])
        folds.append(Fold(train, test, held_out, data.reweighted(train).present_classes()))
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


def _splits(
    data: TrainingData, cv: Any, weights: np.ndarray, params: dict
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """A fold's ``train`` and ``test``, and the test rows' shares if they are not held out whole."""
    rows, cells, seed = np.flatnonzero(weights), table_cells(data, weights), data.options.seed
    if not (cv is None or isinstance(cv, Integral)):
        rows = np.arange(len(weights))
    elif cv is None and cells is None:
        cv = StratifiedKFold(_N_FOLDS, shuffle=True, random_state=seed)
    elif cv is None and (weights % 1 == 0).all() and weights.max() < 2**53:
        counts, chances = weights[rows].astype(np.int64), [1 / _N_FOLDS] * _N_FOLDS
        for shares in np.random.default_rng(seed).multinomial(counts, chances).T / counts:
            yield np.bincount(rows, 1 - shares, len(weights)), rows[shares > 0], shares[shares > 0]
        return
    elif cv is None and cells is not None:  # Soft labels: a cell's rows are one sample.
        params = {"groups": cells}
        cv = GroupKFold(np.clip(len(np.unique(cells[rows])), 2, _N_FOLDS))
    y = data.classes[data.encoded]
    for train, test in split_counted(check_cv(cv, y, classifier=True), data.X, y, rows, **params):
        if cells is not None and np.isin(cells[test], cells[train]).any():
            cells = None
            warn(
                "The rows look like a table of counts, with a weighted row for each class. cv "
                "trains on one of a cell's rows and tests on another, which favours the empty "
                "model. Use cv=None, which deals the counts into folds."
            )
        yield np.bincount(train, minlength=len(weights)), test, None


def table_cells(data: TrainingData, weights: np.ndarray) -> np.ndarray | None:
    """A label for each distinct row of ``X``, if the data are an aggregated table, and else None.

    There most of the weight is on rows whose ``X`` recurs in other classes and not in their own.
    """
    if np.ptp(weights) == 0:
        return None
    keys = Design(data.X, 1).scores(np.random.default_rng(0).random((1, data.X.shape[1] + 1)))[0]
    order, cells = keys.argsort(), np.zeros(len(keys), dtype=np.int64)
    cells[order[1:]] = np.cumsum(np.diff(keys[order]) > 1e-14 * np.abs(keys[order[1:]]))
    own = np.unique(cells * len(data.classes) + data.encoded, return_inverse=True)[1]
    is_tabled = (np.bincount(cells)[cells] > 1) & (np.bincount(own)[own] == 1)
    return cells if np.average(is_tabled, weights=weights / weights.max()) > 0.5 else None
