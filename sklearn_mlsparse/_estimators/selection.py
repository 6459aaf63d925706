"""Choosing a penalty from cross-validation scores, for both searches.

Scores are arrays by fold and penalty. The penalties run from the sparsest model to the densest,
and higher scores are better. A fold's NaN, from a score that it cannot define, is left out.
"""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn import model_selection

from .._reporting.messages import warn
from .parameters import check_number

RULES = ("best", "one_standard_error")
# A gain counts if it is over this share of the scores' range. A lower share extends more grids.
_WORTHWHILE = 1e-3


def check_grid(name: str, values: Any, *, zero: bool = True) -> int | np.ndarray:
    """The length of an automatic grid, or the user's values, of which only Cs may be infinite."""
    if isinstance(values, Integral):
        check_number(name, values, 1, integer=True)
        return int(values)
    try:
        grid = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        grid = np.empty(0)
    valid = (grid >= 0 if zero else grid > 0) & ((name == "Cs") | (grid < np.inf))
    if grid.ndim != 1 or not len(grid) or not valid.all():
        kind = "finite penalties of at least 0" if zero else "positive numbers"
        raise ValueError(
            f"{name} must be the length of a grid, or a list of {kind}; got {values!r}."
        )
    return grid


def split_counted(
    splitter: Any, X: Any, y: Any, counted: np.ndarray, **params: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The training and test rows of each fold, among the ``counted`` rows of ``X``.

    scikit-learn's splitters see those rows alone, so that each fold gets its share. Lists of splits
    and other splitters may know rows by position: they see all, and a fold with no test is dropped.
    """
    rows = np.arange(X.shape[0])
    kind = type(splitter)
    by_rule = kind is getattr(model_selection, kind.__name__, None)
    if len(counted) < len(rows) and by_rule and kind is not model_selection.PredefinedSplit:
        y = None if y is None else np.asarray(y)[counted]
        params = {name: np.asarray(v)[counted] for name, v in params.items() if v is not None}
        splits = splitter.split(counted, y, **params)
        return [(counted[train], counted[test]) for train, test in splits]
    counts = np.isin(rows, counted)
    folds = [(rows[train], rows[test]) for train, test in splitter.split(X, y, **params)]
    return [(a[counts[a]], b[counts[b]]) for a, b in folds if counts[b].any()]


def mean_scores(scores: np.ndarray) -> np.ndarray:
    """The mean over the folds, which are the first axis; ``-inf`` where no fold has a score."""
    known = ~np.isnan(scores)
    total, count = np.where(known, scores, 0).sum(axis=0), known.sum(axis=0)
    return np.where(count > 0, total / np.maximum(count, 1), -np.inf)


def choose_penalty(scores: np.ndarray, rule: str) -> int:
    """The best penalty, or the sparsest whose mean is within a standard error of the best's."""
    means = mean_scores(scores)
    best = int(means.argmax())
    folds = scores[np.isfinite(scores[:, best]), best]
    if rule == "best" or len(folds) < 2:
        return best
    return int((means >= means[best] - folds.std(ddof=1) / np.sqrt(len(folds))).argmax())


def still_improving(scores: np.ndarray) -> bool:
    """Whether the densest model is the best by enough that a longer grid could do better."""
    means = mean_scores(scores)
    means = means[np.isfinite(means).argmax() :]
    if len(means) < 2 or not np.isfinite(means).all():
        return False
    return bool(means[-1] - means[:-1].max() > _WORTHWHILE * np.ptp(means))


def has_turned(scores: np.ndarray, *, n_falls: int = 2, margin: float = 0.0) -> bool:
    """Whether the scores have clearly passed their best, so that denser models need no fit.

    The mean must have fallen at each of the last ``n_falls`` penalties. It must also be below its
    best by more than ``margin``, and by more than two standard errors of that drop over the folds.
    """
    means = mean_scores(scores)
    if len(means) <= n_falls or not np.isfinite(means[-n_falls - 1 :]).all():
        return False
    drops = scores[:, means.argmax()] - scores[:, -1]
    drops = drops[np.isfinite(drops)]
    if len(drops) > 1:
        margin = max(margin, 2 * drops.std(ddof=1) / np.sqrt(len(drops)))
    return bool((np.diff(means[-n_falls - 1 :]) < 0).all() and means.max() - means[-1] > margin)


def score_columns(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Those of ``cv_results_``."""
    folds = {f"split{fold}_test_score": row for fold, row in enumerate(scores)}
    return {**folds, "mean_test_score": scores.mean(axis=0), "std_test_score": scores.std(axis=0)}


def warn_at_grid_end(name: str, value: float, end: str) -> None:
    """Say that the best value of parameter ``name`` is the grid's "smallest" or "largest"."""
    beyond = "smaller" if end == "smallest" else "larger"
    warn(
        f"The best {name}, {value:.4g}, is the {end} of the grid, so a {beyond} one may be better. "
        f"Add {beyond} values to {name}s.",
    )
