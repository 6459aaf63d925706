"""Matching a labelled parameter, such as a Series of ``penalty_weights``, to the columns of X."""

from numbers import Integral
from typing import Any

import numpy as np

from .._reporting.messages import name_columns
from .tables import column_labels, is_from


def align(name: str, values: Any, labels: list[Any] | None) -> Any:
    """The parameter ``name``, in the order of X's column ``labels``.

    A Series is aligned by its index. A table is a matrix over pairs of columns, and is aligned on
    both axes; rows without labels are in the order of the table's own columns. Either comes back
    as an array. Without labels on one side or the other, ``values`` comes back as it is.
    """
    if labels is None:
        return values
    if is_from(values, "pandas", "Series"):
        order = _order(name, values.index, labels) if _is_labelled(values.index, labels) else None
        return values if order is None else np.asarray(values)[order]
    own = column_labels(values)
    if own is None:
        return values
    axes = (values.index, values.columns) if is_from(values, "pandas", "DataFrame") else (own,)
    orders = [_order(name, axis, labels) for axis in axes if _is_labelled(axis, labels)]
    matrix = np.asarray(values)
    if not orders or matrix.shape != (len(labels), len(labels)):
        return matrix  # The caller reports a wrong shape.
    return matrix[np.ix_(orders[0], orders[-1])]


def _is_labelled(axis: Any, labels: list[Any]) -> bool:
    """False for pandas' default numbering, unless X's columns are numbered as well."""
    numbered = is_from(axis, "pandas", "RangeIndex") and (axis.start, axis.step) == (0, 1)
    return not numbered or any(isinstance(label, Integral) for label in labels)


def _order(name: str, axis: Any, labels: list[Any]) -> np.ndarray:
    """The position on ``axis`` of each of the ``labels``."""
    own = list(axis)
    if own == labels:
        return np.arange(len(labels))
    positions, wanted = {label: at for at, label in enumerate(own)}, set(labels)
    lacking = [at for at, label in enumerate(labels) if label not in positions]
    unknown = [label for label in own if label not in wanted]
    faults = []
    if lacking:
        faults.append(f"it has nothing for {name_columns(lacking, labels)}")
    if unknown:
        faults.append(f"X has no column labelled {', '.join(map(repr, unknown[:5]))}")
    if len(positions) < len(own) or len(wanted) < len(labels):
        faults.append("a label is repeated")
    if faults:
        raise ValueError(
            f"The labels of {name} do not match the columns of X: {'; '.join(faults)}. Give it "
            "each label once, or pass a plain array to match by position."
        )
    return np.array([positions[label] for label in labels])
