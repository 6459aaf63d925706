"""The folds of a cross-validation, and the columns that they cannot judge."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import check_cv

from ..._estimators.selection import split_counted
from ..._reporting.messages import warn
from .._linalg.indexing import CHUNK_ENTRIES
from .._problem.training_data import TrainingData

_RARE_ROWS, _RARE_SHARE = 9, 0.05  # A rare column has one value in all but so many of the rows.
# Distinct rows are a table if so many pairs of independent ones would be equal. The chance that
# none is, is then about 5%.
_EXPECTED_TIES = 3


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    train_weights: np.ndarray | None = None
    """In place of the rows' own, where a fold holds only part of a row's count."""

    test_weights: np.ndarray | None = None


def make_folds(
    data: TrainingData, cv: Any, y: Any, params: dict[str, Any], seed: int
) -> list[Fold]:
    """The splits of ``cv``, among the rows that count."""
    rows, splitter = data.counted(np.arange(data.X.shape[0])), check_cv(cv, y, classifier=False)
    if _is_table(data, rows):
        assert data.sample_weight is not None
        counts = data.sample_weight[rows]
        if (
            (cv is None or isinstance(cv, Integral))
            and (counts % 1 == 0).all()
            and counts.max() < 2**53
        ):
            chances = np.full(splitter.n_splits, 1 / splitter.n_splits)
            dealt = np.random.default_rng(seed).multinomial(counts.astype(np.int64), chances).T
            folds = [
                Fold(rows[k < counts], rows[k > 0], (counts - k)[k < counts], k[k > 0] / 1.0)
                for k in dealt
                if k.any()
            ]
            return _checked(folds, len(rows))
        warn(
            "The rows look like a table of counts, with one for each combination of values. cv "
            "holds out whole rows, which favours the empty model. Give whole counts as "
            "sample_weight and a number as cv, which deals the counts into folds."
        )
    return _checked(
        [Fold(*s) for s in split_counted(splitter, data.X, y, rows, **params)], len(rows)
    )


def _checked(folds: list[Fold], n_rows: int) -> list[Fold]:
    if not folds:
        raise ValueError(
            "cv gave no folds with a test sample that counts. A generator of splits can be used "
            "only once."
        )
    if any(len(fold.train) < 2 for fold in folds):
        raise ValueError(
            "Each fold needs two training samples, and cv gave one with fewer, from "
            f"n_samples={n_rows}. Samples with no weight or no observed value do not count. Use "
            "other folds, or more samples."
        )
    return folds


def _is_table(data: TrainingData, rows: np.ndarray) -> bool:
    """Whether the weighted ``rows`` are all distinct, though samples would often be equal."""
    if data.sample_weight is None or np.ptp(weights := data.sample_weight[rows]) == 0:
        return False
    shares, ties, columns = weights / weights.max(), len(rows) * (len(rows) - 1) / 2, []
    enough = min(_EXPECTED_TIES, (len(rows) - 1) / 2)  # A table with every combination has these.
    for j in range(data.X.shape[1]):
        columns.append(np.unique(_dense(data.X[:, [j]])[rows, 0], return_inverse=True)[1])
        ties *= np.square(np.bincount(columns[-1], shares) / shares.sum()).sum()
        if ties < enough:
            return False
    return np.unique(columns, axis=1).shape[1] == len(rows)


def rare_columns(data: TrainingData, folds: list[Fold]) -> np.ndarray:
    """Which columns differ from their usual value in only a few rows, but in some.

    Two of them can be copies in a fold's training rows and differ in its test rows. That one score
    then outweighs all the rest, and the empty model wins.
    """
    rows, (_, size) = data.counted(np.arange(data.X.shape[0])), data.X.shape
    counts = np.ones(len(rows))
    if folds[0].test_weights is not None and data.sample_weight is not None:
        counts = data.sample_weight[rows]
        rows, counts = rows[np.argsort(-counts)], np.sort(counts)[::-1]
    most, n_odd = min(_RARE_ROWS, _RARE_SHARE * counts.sum()), np.zeros(size)
    # A column's usual value fills over half of these rows, or else the heaviest row of a table.
    head = _dense(data.X[rows[: 1 if counts[0] > most else 2 * int(most) + 1]])
    usual = np.sort(head, axis=0)[np.isfinite(head).sum(axis=0) // 2, np.arange(size)]
    suspects = np.flatnonzero(((head < usual) | (head > usual)).sum(axis=0) <= most)
    for part in np.array_split(suspects, 1 + len(suspects) * len(rows) // CHUNK_ENTRIES):
        values = _dense(data.X[:, part])[rows]
        n_odd[part] = counts @ ((values < usual[part]) | (values > usual[part]))
    return (n_odd > 0) & (n_odd <= most)


def _dense(X: Any) -> np.ndarray:
    return X.toarray() if sp.issparse(X) else X
