"""Checks of the data matrix that both problems share."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import validate_data

from .._reporting.messages import name_columns

_CHUNK_ENTRIES = 1 << 22
_FLOATS = np.float64, np.float32


def column_names(estimator: Any, X: Any) -> Any:
    """Those that the estimator has just read from ``X``, or None.

    An older scikit-learn reads none from a recent polars frame, whose ``columns`` is a list.
    """
    columns = getattr(X, "columns", None)
    return getattr(estimator, "feature_names_in_", columns if isinstance(columns, list) else None)


def check_sparse_structure(X: Any) -> None:
    """Refuse a sparse matrix whose index arrays would send SciPy or a kernel out of bounds."""
    if X.format in ("csr", "csc", "bsr") and X.ndim == 2:
        rows, columns = np.array(X.shape) // getattr(X, "blocksize", 1)
        major, minor = (columns, rows) if X.format == "csc" else (rows, columns)
        starts = X.indptr
        sound = (
            starts.shape == (major + 1,)
            and starts[0] == 0
            and (starts[1:] >= starts[:-1]).all()
            and starts[-1] <= len(X.indices) == len(X.data)
            and _within(X.indices[: starts[-1]], minor)
        )
    elif X.format == "coo":
        sound = all(
            len(index) == len(X.data) and _within(index, size)
            for index, size in zip(X.coords, X.shape, strict=True)
        )
    else:
        return
    if not sound:
        raise ValueError(
            f"X is a malformed {X.format.upper()} matrix: an index is out of range for its shape "
            f"{X.shape}, or its arrays disagree in length. Build it again from its entries."
        )


def _within(index: np.ndarray, size: int) -> bool:
    if index.dtype.kind != "i":
        return False
    unsigned = index.view(index.dtype.str.replace("i", "u"))  # One pass: a negative is now huge.
    return not index.size or int(unsigned.max()) < min(size, np.iinfo(index.dtype).max + 1)


def check_features(
    estimator: Any, X: Any, *, reset: bool, finite: bool = True, **rules: Any
) -> Any:
    """``X`` as a float32 or float64 array, or CSR or CSC matrix, uncopied where it is one already.

    Errors name the column at fault. ``rules`` go to :func:`sklearn.utils.check_array`. A caller
    whose own first pass over ``X`` shows NaN and infinity may set ``finite=False``, and call
    :func:`check_finite` for the message when that pass finds one.
    """
    names = getattr(X, "columns", None)
    if sp.issparse(X):
        check_sparse_structure(X)
    if not reset:
        _check_column_order(estimator, names)
    if not rules and type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in _FLOATS:
        rules = {"skip_check_array": True}  # It would pass, and a small fit would feel its cost.
    rules = {"accept_sparse": ("csr", "csc"), "dtype": _FLOATS, **rules}
    try:
        checked = validate_data(estimator, X, reset=reset, ensure_all_finite=False, **rules)
    except (ValueError, TypeError) as error:
        what, faulty = "text", _text_columns(X)
        if not faulty and hasattr(X, "iloc"):
            what, faulty = "values that are not real numbers", _unreal_columns(X)
        if not faulty:
            raise
        raise ValueError(
            f"X has {what} in {name_columns(faulty, names)} ({str(error).splitlines()[0]}). "
            "Drop it or encode it as numbers."
        ) from error
    if finite:
        check_finite(checked, names)
    return checked


def check_finite(X: Any, names: Any = None) -> None:
    """Refuse NaN and infinity, naming their columns. No temporary is as large as a dense ``X``."""
    values = X.data[: X.nnz] if sp.issparse(X) else X
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return
    for test, what in ((np.isnan, "NaN (missing values)"), (np.isinf, "infinity")):
        if sp.issparse(X):
            columns = np.unique(X.tocoo().col[: X.nnz][test(values)])
        else:
            step = max(1, _CHUNK_ENTRIES // X.shape[1])
            found = np.zeros(X.shape[1], dtype=bool)
            for start in range(0, len(X), step):
                found |= test(X[start : start + step]).any(axis=0)
            columns = np.flatnonzero(found)
        if columns.size:
            raise ValueError(
                f"X contains {what} in {name_columns(columns, names)}. Drop those rows or fill "
                "them in, for example with sklearn.impute.SimpleImputer."
            )


def _check_column_order(estimator: Any, names: Any) -> None:
    fitted = getattr(estimator, "feature_names_in_", None)
    if fitted is None or names is None or len(names) != len(fitted) or set(names) != set(fitted):
        return
    for position, (name, expected) in enumerate(zip(names, fitted, strict=True)):
        if name != expected:
            raise ValueError(
                "The feature names should match those that were passed during fit.\n"
                "Feature names must be in the same order as they were in fit.\n"
                f"Column {position} is {name!r} where fit saw {expected!r}. "
                "Reorder X by the estimator's feature_names_in_."
            )


def _text_columns(X: Any) -> list[int]:
    """The columns of a table that hold a string which is not a number."""
    try:
        table = np.asarray(X)
    except (ValueError, TypeError):
        return []
    if table.ndim != 2 or table.dtype.kind not in "OSU":
        return []
    if table.dtype.kind != "O":  # NumPy wrote the list's numbers and booleans as text too.
        table = np.asarray(X, dtype=object)
    return [j for j in range(table.shape[1]) if any(map(_is_text, table[:, j]))]


def _unreal_columns(frame: Any) -> list[int]:
    """The columns of a pandas frame that hold dates, complex numbers or other objects."""
    return [
        j
        for j, dtype in enumerate(frame.dtypes if frame.ndim == 2 else ())
        if dtype.kind not in "biuf"
        and not all(isinstance(value, Real | str | None) for value in frame.iloc[:, j])
    ]


def _is_text(value: Any) -> bool:
    if isinstance(value, str | bytes):
        try:
            float(value)
        except ValueError:
            return True
    return False
