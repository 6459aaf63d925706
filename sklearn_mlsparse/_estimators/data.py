"""Checks of the data matrix that both problems share."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import validate_data

from .._reporting.messages import name_columns
from .tables import MissingValuesError, column_labels, readable, unconvertible_columns

# The entries that are searched for NaN at once. More take more memory, and fewer more calls.
_CHUNK_ENTRIES = 1 << 22
_FLOATS = np.float64, np.float32


def column_names(estimator: Any, X: Any) -> Any:
    """The names that the estimator has just read from ``X``, or None unless they are strings.

    An older scikit-learn reads none from a recent polars frame, so they are looked for here too.
    """
    names = getattr(estimator, "feature_names_in_", None)
    if names is None and (labels := column_labels(X)) and isinstance(labels[0], str):
        return labels
    return names


def check_sparse_structure(X: Any) -> None:
    """Refuse a sparse matrix whose index arrays would send SciPy or a kernel out of bounds."""
    if X.format in ("csr", "csc", "bsr") and X.ndim == 2:
        rows, columns = np.array(X.shape, dtype=np.int64) // getattr(X, "blocksize", 1)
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
    # Read as unsigned, a negative index is huge, so one maximum checks both ends.
    unsigned = index.view(index.dtype.str.replace("i", "u"))
    return not index.size or int(unsigned.max()) < min(size, np.iinfo(index.dtype).max + 1)


def check_features(
    estimator: Any,
    X: Any,
    *,
    reset: bool,
    finite: bool = True,
    allow_nan: bool = False,
    ensure_min_samples: int = 1,
    **rules: Any,
) -> Any:
    """``X`` as a float32 or float64 array, or CSR or CSC matrix, uncopied where it is one already.

    Errors name the column at fault. With ``allow_nan``, each kind of missing entry (NaN, None,
    pandas' NA, a null, a masked entry) comes back as NaN. ``rules`` go to
    :func:`sklearn.utils.check_array`. A caller whose own first pass over ``X`` shows NaN and
    infinity may set ``finite=False``, and call :func:`check_finite` when that pass finds one.
    """
    labels = column_labels(X)
    if rules or not _accept_plain_array(estimator, X, reset, ensure_min_samples):
        if sp.issparse(X):
            check_sparse_structure(X)
        else:
            X = readable(X, labels, allow_nan)
        if not reset:
            _check_column_order(estimator, labels)
        rules = {"accept_sparse": ("csr", "csc"), "dtype": _FLOATS, **rules}
        rules.update(ensure_all_finite=False, ensure_min_samples=ensure_min_samples)
        try:
            X = validate_data(estimator, X, reset=reset, **rules)
        except Exception as error:  # polars and Arrow raise classes of their own.
            what, faulty = unconvertible_columns(X)
            if not faulty or isinstance(error, Warning | MemoryError):
                raise
            raise ValueError(
                f"X has {what} in {name_columns(faulty, labels)} ({str(error).splitlines()[0]}). "
                "Drop it or encode it as numbers."
            ) from error
    if finite:
        check_finite(X, labels, allow_nan)
    return X


def _accept_plain_array(estimator: Any, X: Any, reset: bool, min_samples: int) -> bool:
    """Do what ``validate_data`` would, if ``X`` is a float array that it would pass unchanged.

    That function takes longer than a tiny fit does.
    """
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype not in _FLOATS:
        return False
    if len(X) < min_samples or not X.size or "feature_names_in_" in vars(estimator):
        return False
    if reset:
        estimator.n_features_in_ = X.shape[1]
    return getattr(estimator, "n_features_in_", X.shape[1]) == X.shape[1]


def check_finite(X: Any, names: Any = None, allow_nan: bool = False) -> None:
    """Refuse NaN and infinity, naming their columns. No temporary is as large as a dense ``X``."""
    values = X.data[: X.nnz] if sp.issparse(X) else X
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return
    faults = [] if allow_nan else [(np.isnan, "NaN (missing values)", MissingValuesError)]
    for test, what, error in (*faults, (np.isinf, "infinity", ValueError)):
        if sp.issparse(X):
            columns = np.unique(X.tocoo().col[: X.nnz][test(values)])
        else:
            step = max(1, _CHUNK_ENTRIES // X.shape[1])
            found = np.zeros(X.shape[1], dtype=bool)
            for start in range(0, len(X), step):
                found |= test(X[start : start + step]).any(axis=0)
            columns = np.flatnonzero(found)
        if columns.size:
            raise error(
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
