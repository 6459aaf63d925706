"""The containers that scikit-learn's ``check_array`` would misread, or refuse without a reason.

These are masked arrays, and the tables of pandas, polars and Arrow. None of those libraries is
imported here: an object of theirs can exist only if the caller has imported them.
"""

import sys
from numbers import Real
from typing import Any

import numpy as np

from .._reporting.messages import name_columns


class MissingValuesError(ValueError):
    """``X`` has missing entries. An estimator that has a way to take them can add it to this."""


def is_from(value: Any, library: str, *classes: str) -> bool:
    """Whether ``value`` is an instance of one of these classes of an optional library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, n) for n in classes))


def column_labels(X: Any) -> list[Any] | None:
    """The labels of a table's columns, of whatever type, or None if ``X`` is not a table."""
    if isinstance(X, np.ndarray) or is_from(X, "polars", "LazyFrame"):
        return None
    if is_from(X, "pyarrow", "Table", "RecordBatch"):
        return X.column_names
    labels = getattr(X, "columns", None)
    return None if labels is None else list(labels)


def missing_entries(values: np.ndarray) -> np.ndarray:
    """Which entries of an object array are None, NaN, or pandas' NA or NaT."""
    if "pandas" in sys.modules:
        return sys.modules["pandas"].isna(values)
    return np.equal(values, np.array(None)) | (values != values)


def readable(X: Any, labels: list[Any] | None, allow_nan: bool) -> Any:
    """``X`` in a form that ``check_array`` converts faithfully, with NaN for each missing entry."""
    if is_from(X, "polars", "LazyFrame"):
        raise ValueError("X is a polars LazyFrame, which holds no data yet. Pass X.collect().")
    dates = np.flatnonzero(_holds_dates(X))
    if dates.size:
        raise ValueError(
            f"X has values that are not real numbers in {name_columns(dates, labels)}: dates, "
            "times or durations. Drop it or encode it as numbers."
        )
    if isinstance(X, list | tuple) and any(np.ma.isMaskedArray(row) for row in X):
        X = np.ma.array(X)
    if np.ma.isMaskedArray(X):
        X = _unmasked(X, allow_nan)
    if is_from(X, "pandas", "DataFrame"):
        return _readable_pandas(X, labels, allow_nan)
    if isinstance(X, np.ndarray) and X.dtype == object:
        return np.where(missing_entries(X), np.nan, X)
    return X


def _holds_dates(X: Any) -> list[bool]:
    """For each column, whether its type is a date, a time or a duration."""
    if is_from(X, "pandas", "DataFrame"):
        dtypes = X.dtypes.tolist()
        dated = {t for t in set(dtypes) if _pandas_value_type(t).kind in "mM"}
        return [t in dated for t in dtypes] if dated else []
    if is_from(X, "polars", "DataFrame"):
        return [dtype.is_temporal() for dtype in X.dtypes]
    if is_from(X, "pyarrow", "Table", "RecordBatch"):
        is_temporal = sys.modules["pyarrow"].types.is_temporal
        return [is_temporal(getattr(t, "value_type", t)) for t in X.schema.types]
    if isinstance(X, np.ndarray) and (X.ndim != 2 or X.dtype.kind not in "mMO"):
        return []
    if isinstance(X, np.ndarray | list | tuple) and len(X):
        first_row = X[0] if isinstance(X[0], list | tuple) or np.ndim(X[0]) == 1 else ()
        return [isinstance(value, np.datetime64 | np.timedelta64) for value in first_row]
    return []


def _pandas_value_type(dtype: Any) -> Any:
    """The type of the values, which a categorical column keeps in its categories."""
    return dtype.categories.dtype if hasattr(dtype, "categories") else dtype


def _unmasked(X: Any, allow_nan: bool) -> np.ndarray:
    if X.ndim != 2 or not np.ma.is_masked(X):
        return X.data
    if not allow_nan:
        raise MissingValuesError(
            "X has masked entries (missing values) in "
            f"{name_columns(np.flatnonzero(X.mask.any(axis=0)))}. Drop those rows or fill them in, "
            "for example with sklearn.impute.SimpleImputer on X.filled(np.nan)."
        )
    return np.where(X.mask, np.nan, X.data if X.dtype.kind in "biufc" else X.data.astype(object))


def _readable_pandas(frame: Any, labels: list[Any] | None, allow_nan: bool) -> Any:
    dtypes = frame.dtypes.tolist()
    if all(is_from(dtype, "pandas", "SparseDtype") for dtype in set(dtypes)):
        # Such a frame becomes a SciPy matrix, in which an entry that is not stored is zero.
        fills = np.array([dtype.fill_value for dtype in dtypes], dtype=object)
        missing = missing_entries(fills)
        fills[missing] = np.nan
        if allow_nan and missing.any():
            return frame.sparse.to_dense()
        faulty = np.flatnonzero(fills != 0)
        if faulty.size:
            raise ValueError(
                f"X is sparse with a fill value of {fills[faulty[0]]}, not 0, in "
                f"{name_columns(faulty, labels)}. Pass X.sparse.to_dense(), or store the columns "
                "as pandas.SparseDtype(float, 0)."
            )
    elif any(
        dtype == np.dtype(object) for dtype in set(dtypes)
    ):  # NumPy cannot convert an NA in these.
        frame = frame.copy(deep=False)
        for j in np.flatnonzero([dtype == np.dtype(object) for dtype in dtypes]):
            values = frame.iloc[:, j].to_numpy()
            frame.isetitem(j, np.where(missing_entries(values), np.nan, values))
    return frame


def unconvertible_columns(X: Any) -> tuple[str, list[int]]:
    """What kept ``X`` from being converted to floats, and in which columns, if that can be told."""
    columns = _non_numeric_columns(X)
    text = [j for j, values in columns.items() if any(map(_is_text, values))]
    if text:
        return "text", text
    # scikit-learn's estimator checks expect NumPy's own error from a plain array.
    labelled = column_labels(X) is not None
    others = [j for j, values in columns.items() if labelled and not all(map(_is_real, values))]
    return "values that are not real numbers", others


def _non_numeric_columns(X: Any) -> dict[int, Any]:
    """The values of each column whose type is not a number's, by the column's position."""
    if is_from(X, "pandas", "DataFrame"):
        return {j: X.iloc[:, j] for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biuf"}
    if is_from(X, "polars", "DataFrame"):
        return {j: c.to_list() for j, c in enumerate(X.get_columns()) if not c.dtype.is_numeric()}
    if is_from(X, "pyarrow", "Table", "RecordBatch"):
        is_primitive = sys.modules["pyarrow"].types.is_primitive
        return {j: c.to_pylist() for j, c in enumerate(X.columns) if not is_primitive(c.type)}
    try:
        table = np.asarray(X)
    except (ValueError, TypeError):
        return {}
    if table.ndim != 2 or table.dtype.kind not in "OSU":
        return {}
    # As objects, because NumPy writes a list's numbers as text too if it has any text.
    return dict(enumerate(np.asarray(X, dtype=object).T))


def _is_real(value: Any) -> bool:
    return isinstance(value, Real | str | None)


def _is_text(value: Any) -> bool:
    if isinstance(value, str | bytes):
        try:
            float(value)
        except ValueError:
            return True
    return False
