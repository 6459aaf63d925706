"""Checks of the data matrix that both problems share."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_array, validate_data

from .._reporting.messages import name_columns
from .labels import check_labels, keep_labels
from .tables import MissingValuesError, as_frame, readable

# The entries that are searched for NaN at once. More take more memory, and fewer more calls.
_CHUNK_ENTRIES = 1 << 22
_FLOATS = np.float64, np.float32
# A column whose deviation is under this share of its mean varies only by rounding.
_FLOAT32_ROUNDING, _FLOAT64_ROUNDING = 4e-7, 1e-14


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
    keep_integers: bool = False,
    ensure_min_samples: int = 1,
    **rules: Any,
) -> Any:
    """``X`` as a float32 or float64 array, or CSR or CSC matrix, uncopied where it is one already.

    ``reset`` keeps its width and its columns' labels on the estimator; otherwise they must match.
    Errors name the column at fault. With ``allow_nan``, each kind of missing entry (NaN, None,
    pandas' NA, a null, a masked entry) comes back as NaN. ``rules`` go to
    :func:`sklearn.utils.check_array`. A caller whose own first pass over ``X`` shows NaN and
    infinity may set ``finite=False``, and call :func:`check_finite` when that pass finds one.
    With ``keep_integers``, an array of integers or booleans is not converted either.
    """
    labels = None
    if keep_integers and isinstance(X, np.ndarray) and X.dtype.kind in "biu" and X.dtype.isnative:
        rules = {"dtype": [X.dtype, *_FLOATS], **rules}
    if rules or not _accept_plain_array(estimator, X, reset, ensure_min_samples):
        rules = {"accept_sparse": ("csr", "csc"), "dtype": _FLOATS, **rules}
        rules.update(ensure_all_finite=False, ensure_min_samples=ensure_min_samples)
        if sp.issparse(X):
            check_sparse_structure(X)
        if (frame := as_frame(X)) is None:
            X = validate_data(estimator, readable(X, allow_nan), reset=reset, **rules)
        else:
            labels, X = frame.columns, readable(frame, allow_nan)
            if reset:
                estimator.n_features_in_ = len(labels)
            else:
                check_labels(estimator, frame)
            X = check_array(X, estimator=estimator, input_name="X", **rules)
    if reset:
        keep_labels(estimator, labels)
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
        if values.dtype.kind in "biu" or np.isfinite(values.sum()):
            return
    fill = "Drop those rows or columns, or fill them in, as sklearn.impute.SimpleImputer does."
    mend = "A division by 0 or the logarithm of 0 gives it: mend that step, or drop those rows."
    faults = [] if allow_nan else [(np.isnan, "NaN (missing values)", fill, MissingValuesError)]
    for test, what, remedy, error in (*faults, (np.isinf, "infinity", mend, ValueError)):
        if sp.issparse(X):
            at = np.flatnonzero(test(values))
            at = X.indices[at] if X.format == "csr" else X.indptr.searchsorted(at, "right") - 1
            columns = np.unique(at)
        else:
            step = max(1, _CHUNK_ENTRIES // X.shape[1])
            found = np.zeros(X.shape[1], dtype=bool)
            for start in range(0, len(X), step):
                found |= test(X[start : start + step]).any(axis=0)
            columns = np.flatnonzero(found)
        if columns.size:
            raise error(f"X contains {what} in {name_columns(columns, names)}. {remedy}")


def only_rounding(X: Any, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Which columns are constant but for rounding, as a sum of shares is. NaN is ignored."""
    suspects = (deviations > 0) & (deviations < _FLOAT32_ROUNDING * np.abs(means))
    if X.dtype == np.float32:
        return suspects
    for j in np.flatnonzero(suspects & (deviations >= _FLOAT64_ROUNDING * np.abs(means))):
        values = X[:, [j]].data if sp.issparse(X) else X[:, j]
        values = values[~np.isnan(values)]
        # Float64 may hold what was computed in float32, as when a data frame mixes the two.
        with np.errstate(over="ignore"):
            suspects[j] = (values.astype(np.float32) == values).all() and (values % 1).any()
    return suspects
