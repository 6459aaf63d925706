"""Checks of what the user gives for each feature: its penalty weight and its bounds.

``labels`` are those of X's columns, or None. A parameter that has labels too is aligned with them.
"""

import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pandas_series

from ..._estimators.labels import align
from ..._estimators.numbers import check_weights, one_for_each
from ..._estimators.tables import missing_entries
from ..._reporting.messages import name_columns

_SIDES = ["lower", "upper"]
_UNNAMED = "for names pass a data frame, or call set_output(transform='pandas') on a pipeline."


def check_penalty_weights(weights: Any, n_features: int, labels: Any) -> np.ndarray | None:
    """A multiplier of each feature's penalty, or None if there are none."""
    if weights is None:
        return None
    if is_pandas_dataframe(weights) and 1 in weights.shape:
        weights = weights.iloc[0] if _has_features_across(weights, labels) else weights.iloc[:, 0]
    weights = _by_column("penalty_weights", weights, n_features, labels, 1)
    return check_weights("penalty_weights", weights, n_features, "feature", infinite=True)


def check_feature_groups(
    groups: Any, n_features: int, labels: Any, penalty_weights: np.ndarray | None
) -> np.ndarray | None:
    """A number from 0 on for each column's group, or None if there are no groups."""
    if groups is None:
        return None
    alone = object()
    if isinstance(groups, str) and groups == "features":
        groups = [alone] * n_features
    elif callable(groups):
        if labels is None:
            raise ValueError(f"feature_groups is a function of names, and X has none: {_UNNAMED}")
        groups = [groups(label) for label in labels]
    groups = _by_column("feature_groups", groups, n_features, labels, alone)
    if isinstance(groups, str) or not isinstance(groups, Collection) or len(groups) != n_features:
        raise ValueError(
            f"feature_groups must be 'features', a dict, a function, or a label for each of the "
            f"{n_features} features; got {reprlib.repr(groups)}."
        )
    groups = np.fromiter(groups.tolist() if isinstance(groups, np.ndarray) else groups, object)
    faulty = missing_entries(groups) | [label.__hash__ is None for label in groups]
    if faulty.any():
        raise ValueError(
            f"feature_groups has no label for {name_columns(np.flatnonzero(faulty), labels)}. "
            "A column that stands alone needs a label of its own."
        )
    firsts: dict[Any, int] = {}
    first = np.array([j if g is alone else firsts.setdefault(g, j) for j, g in enumerate(groups)])
    if penalty_weights is not None and (unequal := penalty_weights != penalty_weights[first]).any():
        at = unequal.argmax()
        raise ValueError(
            f"penalty_weights must be equal within a group, but differ between "
            f"{name_columns([first[at], at], labels)} of group {groups[at]!r}."
        )
    return np.unique(first, return_inverse=True)[1]


def check_bounds(bounds: Any, n_features: int, labels: Any) -> np.ndarray | None:
    """The lower and the upper bounds as two rows, or None if none of them is finite."""
    if bounds is None:
        return None
    if isinstance(bounds, Mapping):
        if not all(np.shape(pair) == (2,) for pair in bounds.values()):
            raise ValueError(f"bounds must map each column to (lower, upper); got {bounds!r}.")
        bounds = [{label: pair[side] for label, pair in bounds.items()} for side in (0, 1)]
    lower, upper = (
        one_for_each(name, _by_column(name, side, n_features, labels, far), n_features, "feature")
        for name, side, far in zip(
            ("the lower bounds", "the upper bounds"),
            _as_pair(bounds, labels),
            (-np.inf, np.inf),
            strict=True,
        )
    )
    for faulty, rule in (
        (np.isnan(lower) | np.isnan(upper), "not be NaN (use -inf or inf for no bound)"),
        (lower > upper, "not cross (lower <= upper)"),
        ((lower > 0) | (upper < 0), "not exclude zero (lower <= 0 <= upper)"),
    ):
        if faulty.any():
            at = faulty.argmax()
            raise ValueError(
                f"bounds must {rule}, but {name_columns([at], labels)} has "
                f"({lower[at]}, {upper[at]})."
            )
    return None if np.isinf(lower).all() and np.isinf(upper).all() else np.array([lower, upper])


def _by_column(name: str, values: Any, n_features: int, labels: Any, default: Any) -> Any:
    """``values`` in the columns' order. Those that a dict leaves out get the ``default``."""
    if not isinstance(values, Mapping):
        return align(name, values, labels)
    columns = range(n_features) if labels is None else labels
    known = set(columns)
    if unknown := [label for label in values if label not in known]:
        raise ValueError(
            f"{name} names {', '.join(map(repr, unknown[:5]))}, but X has no such column."
            + (f" Its columns go by position: {_UNNAMED}" if labels is None else "")
        )
    return [values.get(label, default) for label in columns]


def _as_pair(bounds: Any, labels: Any) -> list[Any]:
    """The two sides of ``bounds``. A DataFrame may hold them as its columns or as its rows."""
    if is_pandas_series(bounds) and all(np.shape(pair) == (2,) for pair in bounds):
        return [bounds.map(lambda pair: pair[0]), bounds.map(lambda pair: pair[1])]
    if is_pandas_dataframe(bounds):
        across = set(bounds.index) == set(_SIDES) or _has_features_across(bounds, labels, 2)
        frame = bounds.T if across else bounds
        frame = frame[_SIDES] if set(frame.columns) == set(_SIDES) else frame
        bounds = [frame.iloc[:, j] for j in range(frame.shape[1])]
    if not (isinstance(bounds, tuple | list) or (np.ndim(bounds) and type(bounds) is np.ndarray)):
        raise ValueError(f"bounds must be None or a pair (lower, upper); got {bounds!r}.")
    if len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or one for each feature; "
            f"got {len(bounds)} items."
        )
    return list(bounds)


def _has_features_across(frame: Any, labels: Any, n_lines: int = 1) -> bool:
    """Whether a frame of ``n_lines`` rows or columns has a column for each feature, not a row."""
    if frame.shape != (n_lines, n_lines):
        return len(frame) == n_lines
    return labels is not None and set(frame.columns) == set(labels) != set(frame.index)
