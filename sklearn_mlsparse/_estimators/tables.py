"""The containers that scikit-learn's ``check_array`` would misread, or refuse without a reason.

These are data frames, which narwhals reads for any library, masked arrays and arrays of objects.
"""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_dataframe

from .._reporting.messages import name_columns

_TEMPORAL = date, time, timedelta, np.datetime64, np.timedelta64
_READABLE = Real, Decimal, np.bool, str


class MissingValuesError(ValueError):
    """``X`` has missing entries. An estimator that has a way to take them can add it to this."""


def as_frame(X: Any) -> Any:
    """``X`` as a narwhals DataFrame, or None if it is not a data frame."""
    if isinstance(X, np.ndarray):
        return None
    if (arrow := get_pyarrow()) and isinstance(X, arrow.RecordBatch):
        X = arrow.table(X)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        if frame.implementation.is_polars():  # Its rows need not come in the order of y's.
            raise ValueError("X is a polars LazyFrame, which holds no data yet. Pass X.collect().")
        return frame.collect()
    return frame if isinstance(frame, nw.DataFrame) else None


def column_labels(X: Any) -> list[Any] | None:
    """The labels of a data frame's columns, of whatever type, or None if ``X`` is not one."""
    frame = as_frame(X)
    return None if frame is None else frame.columns


def missing_entries(values: np.ndarray) -> np.ndarray:
    """Which entries of an object array are None, NaN, or pandas' NA or NaT."""
    if pandas := get_pandas():
        return pandas.isna(values)
    return np.equal(values, np.array(None)) | (values != values)


def readable(X: Any, allow_nan: bool) -> Any:
    """``X`` in a form that ``check_array`` converts faithfully, with NaN for each missing entry."""
    if (frame := as_frame(X)) is not None:
        return _frame_values(frame, allow_nan)
    if isinstance(X, list | tuple):
        X = np.ma.array(X) if any(map(np.ma.isMaskedArray, X)) else np.asarray(X)
    if np.ma.isMaskedArray(X):
        X = _unmasked(X, allow_nan)
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "mMOSU":
        return _by_column(X.T, X.shape, None)
    return X


def _unmasked(X: Any, allow_nan: bool) -> np.ndarray:
    if X.ndim != 2 or not np.ma.is_masked(X) or X.dtype.kind in "mM":
        return X.data
    if not allow_nan:
        raise MissingValuesError(
            "X has masked entries (missing values) in "
            f"{name_columns(np.flatnonzero(X.mask.any(axis=0)))}. Drop those rows or fill them in, "
            "for example with sklearn.impute.SimpleImputer on X.filled(np.nan)."
        )
    return np.where(X.mask, np.nan, X.data if X.dtype.kind in "biufc" else X.data.astype(object))


def _frame_values(frame: Any, allow_nan: bool) -> Any:
    native = frame.to_native()
    if not frame.shape[1]:
        raise ValueError(
            "X is a data frame with no columns. If it was read from a file, check the separator: "
            "a wrong one leaves each whole line in the index, or in one column of text."
        )
    if is_pandas_dataframe(native):  # narwhals does not know its sparse columns.
        dtypes = set(native.dtypes)
        if all(dtype.kind in "biuf" for dtype in dtypes):
            is_sparse = all(hasattr(dtype, "fill_value") for dtype in dtypes)
            return _check_fill_values(native, allow_nan) if is_sparse else native
    elif all(dtype.is_float() for dtype in frame.schema.values()):
        return frame.to_numpy()
    return _by_column(map(_column_values, frame.iter_columns()), frame.shape, frame.columns)


def _column_values(column: Any) -> np.ndarray:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return column.cast(nw.Float64).to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def _check_fill_values(frame: Any, allow_nan: bool) -> Any:
    """A sparse pandas frame becomes a SciPy matrix, in which an entry that is not stored is 0."""
    fills = np.array([dtype.fill_value for dtype in frame.dtypes], dtype=object)
    missing = missing_entries(fills)
    fills[missing] = np.nan
    if allow_nan and missing.any():
        return frame.sparse.to_dense()
    if (faulty := np.flatnonzero(fills != 0)).size:
        raise ValueError(
            f"X is sparse with a fill value of {fills[faulty[0]]}, not 0, in "
            f"{name_columns(faulty, frame.columns)}. Pass X.sparse.to_dense(), or store the "
            "columns as pandas.SparseDtype(float, 0)."
        )
    return frame


def _by_column(columns: Iterable[np.ndarray], shape: Any, labels: list[Any] | None) -> np.ndarray:
    """The columns as floats, or an error that names those that are not numbers."""
    X, faults, example = np.empty(shape, order="F"), defaultdict(list), ""
    for j, values in enumerate(columns):
        kinds = {values.dtype.type}
        if values.dtype == object:
            values = np.where(missing_entries(values), np.nan, values)
            kinds = set(map(type, values))
        if any(issubclass(kind, _TEMPORAL) for kind in kinds):
            faults["values that are not real numbers in {}: dates, times or durations"].append(j)
        # For other objects in a plain array, scikit-learn's checks expect NumPy's own TypeError.
        elif labels and not all(issubclass(kind, _READABLE) for kind in kinds):
            faults["values that are not real numbers in {}"].append(j)
        else:
            try:
                X[:, j] = values
            except ValueError as error:
                faults["text in {} ({})"].append(j)
                example = example or str(error)
    for what, faulty in faults.items():
        fault = what.format(name_columns(faulty, labels), example)
        raise ValueError(
            f"X has {fault}. Drop it or encode it as numbers. If it should hold numbers, check the "
            "separator, decimal mark and missing values that its file was read with."
        )
    return X
