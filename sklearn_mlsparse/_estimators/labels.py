"""The labels of X's columns: keeping them, and matching labelled parameters to them."""

from numbers import Integral
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas, is_pandas_dataframe, is_pandas_series
from sklearn.utils.validation import validate_data

from .._reporting.messages import name_columns
from .tables import column_labels


def keep_labels(estimator: Any, labels: Any) -> None:
    """Store the labels of the columns that the estimator is fitted to, or None for no labels.

    scikit-learn's ``feature_names_in_`` is for strings alone, so other labels are kept apart.
    """
    state = vars(estimator)
    state.pop("feature_names_in_", None)
    state.pop("_column_labels", None)
    if labels is None:
        return
    array = np.fromiter(labels, object, len(labels))  # np.array would unpack tuples.
    kinds = set(map(type, array))
    if all(issubclass(kind, Integral) for kind in kinds):
        array = np.array(list(labels))
    state["feature_names_in_" if kinds == {str} else "_column_labels"] = array


def fitted_labels(estimator: Any) -> np.ndarray | None:
    """The labels, of any type, of the columns that ``fit`` saw, or None if it saw no data frame."""
    return getattr(estimator, "feature_names_in_", getattr(estimator, "_column_labels", None))


def check_labels(estimator: Any, frame: Any) -> None:
    """Refuse a narwhals frame whose columns are not those of the fit, in its order."""
    labels, fitted = frame.columns, fitted_labels(estimator)
    seen = [] if fitted is None else fitted.tolist()
    if seen == labels:
        return
    # scikit-learn compares only strings, and does not say where their order differs.
    has_names = all(type(label) is str for label in labels)
    unnumbered = list(range(len(labels))) not in (seen, labels)  # pandas' default says nothing.
    differ = unnumbered and not has_names and not hasattr(estimator, "feature_names_in_")
    if len(seen) == len(labels) and (differ or set(seen) == set(labels)):
        at = next(j for j in range(len(labels)) if labels[j] != seen[j])
        raise ValueError(
            "The feature names should match those that were passed during fit.\n"
            "Feature names must be in the same order as they were in fit.\n"
            f"Column {at} is {labels[at]!r} where fit saw {seen[at]!r}. "
            "Give X the columns that fit saw, in their order."
        )
    X = frame.to_native() if has_names else np.broadcast_to(0, frame.shape)
    validate_data(estimator, X, reset=False, skip_check_array=True)


def align(name: str, values: Any, labels: list[Any] | None) -> Any:
    """The parameter ``name``, in the order of X's column ``labels``.

    A Series is aligned by its index. A table is a matrix over pairs of columns, and is aligned on
    both axes; rows without labels are in the order of the table's own columns. Either comes back
    as an array. Without labels on one side or the other, ``values`` comes back as it is.
    """
    own = [values.index] if is_pandas_series(values) or is_pandas_dataframe(values) else []
    if (columns := column_labels(values)) is not None:
        own.append(values.columns if own else columns)
    if labels is None or not own:
        return values
    orders = [label_order(name, axis, labels) for axis in own if _is_labelled(axis, labels)]
    array = np.asarray(values)
    if not orders or set(array.shape) != {len(labels)}:
        return array  # The caller reports a wrong shape.
    return array[orders[0]] if array.ndim == 1 else array[np.ix_(orders[0], orders[-1])]


def _is_labelled(axis: Any, labels: list[Any]) -> bool:
    """False for pandas' default numbering, unless X's columns are numbered as well."""
    pandas = get_pandas()
    numbered = pandas and isinstance(axis, pandas.RangeIndex) and (axis.start, axis.step) == (0, 1)
    return not numbered or any(isinstance(label, Integral) for label in labels)


def label_order(name: str, axis: Any, labels: list[Any]) -> np.ndarray:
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
