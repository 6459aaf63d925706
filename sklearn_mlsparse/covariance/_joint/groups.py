"""Reading the groups' tables, from any of the forms that users hold them in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import column_or_1d

from ..._estimators.data import check_features, check_finite, check_like_first
from ..._estimators.labels import fitted_labels
from ..._estimators.tables import as_frame, missing_entries


@contextmanager
def naming(group: Any) -> Iterator[None]:
    """Put the group's name in front of an error about its data."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        kind = ValueError if isinstance(error, ValueError) else MemoryError
        raise kind(f"In group {np.asarray(group).tolist()!r}: {error}") from None


def read_groups(estimator: Any, X: Any, y: Any, *, reset: bool) -> dict[Any, Any]:
    """Each group's checked rows, by name. ``reset`` sets the estimator's columns and groups."""
    if isinstance(X, Mapping) or _is_stack(X):
        if y is not None:
            raise ValueError("X has a table for each group, so y must be None.")
        names = range(len(X)) if reset else estimator.groups_.tolist()
        if not isinstance(X, Mapping) and len(X) != len(names):
            raise ValueError(
                f"X has {len(X)} tables, and fit saw {len(names)} groups. Pass one for each of "
                "groups_, or a dict by group."
            )
        tables = X if isinstance(X, Mapping) else dict(zip(names, X, strict=True))
        groups: dict[Any, Any] = {}
        for name, table in tables.items():
            with naming(name):
                first = reset and not groups
                groups[name] = check_like_first(estimator, table, "this group", first)
    else:
        groups = _split(check_features(estimator, X, reset=reset, finite=False), y)
        if y is None and not reset:
            if len(estimator.groups_) > 1:
                raise ValueError("X is one table, so y must give the group of each row.")
            groups = {estimator.groups_.tolist()[0]: groups[0]}
    if not groups:
        raise ValueError("X has no groups.")
    for name, rows in groups.items():
        with naming(name):
            check_finite(rows, fitted_labels(estimator))
    if reset:
        estimator.groups_ = np.fromiter(groups, object, len(groups))
        if len({type(name) for name in groups}) == 1 and np.isscalar(estimator.groups_[0]):
            estimator.groups_ = np.array(list(groups))
    return groups


def _is_stack(X: Any) -> bool:
    """Whether ``X`` is a sequence of tables, and not of rows."""
    if isinstance(X, list | tuple):
        return not X or sp.issparse(X[0]) or as_frame(X[0]) is not None or np.ndim(X[0]) == 2
    return isinstance(X, np.ndarray) and X.ndim == 3


def _split(X: Any, y: Any) -> dict[Any, Any]:
    if y is None:
        return {0: X}
    y = column_or_1d(y)
    if len(y) != X.shape[0]:
        raise ValueError(f"y gives the groups of {len(y)} rows, and X has {X.shape[0]}.")
    if (missing := np.flatnonzero(missing_entries(y))).size:
        raise ValueError(f"y has no group for row {missing[0]}. Drop such rows, or label them.")
    names, codes = np.unique(y, return_inverse=True)
    return {name: X[np.flatnonzero(codes == k)] for k, name in enumerate(names.tolist())}
