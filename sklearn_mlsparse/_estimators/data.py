"""Checks of the data matrix that both problems share."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._reporting.messages import name_columns
from .labels import check_labels, fitted_labels, keep_labels, label_order
from .tables import MissingValuesError, as_frame, readable

_FLOATS = np.float64, np.float32
# A column whose deviation is under this share of its mean varies only by rounding.
_FLOAT32_ROUNDING, _FLOAT64_ROUNDING = 4e-7, 1e-14


def check_sparse_structure(X: Any) -> None:
    """Refuse a sparse matrix whose index arrays would send SciPy or a kernel out of bounds."""
    try:
        if X.format == "coo":
            sp.coo_array((X.data, X.coords), X.shape)
        elif X.format in ("csr", "csc", "bsr"):
            copy.copy(X).check_format()  # It may rebind the arrays.
            if X.indices.dtype.kind != "i" or (X.indptr[1:] < X.indptr[:-1]).any():
                raise ValueError("indices must be signed integers, and indptr must not fall")
    except ValueError as error:
        raise ValueError(
            f"X is a malformed {X.format.upper()} matrix of shape {X.shape}: {error}. Build it "
            "again from its entries."
        ) from error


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


def check_like_first(estimator: Any, X: Any, name: str, first: bool) -> Any:
    """One of several tables, with its columns in the order that the ``first`` gave the estimator.

    Its entries are not checked.
    """
    reader = estimator if first else BaseEstimator()
    X = check_features(reader, X, reset=True, finite=False)
    own, labels = fitted_labels(reader), fitted_labels(estimator)
    if own is not None and labels is not None:
        order = label_order(name, own.tolist(), labels.tolist())
        X = X if (np.diff(order) > 0).all() else X[:, order]
    if X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, where {estimator.n_features_in_} are expected. Give "
            "every table the same columns."
        )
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
    if sp.issparse(X):
        at = np.flatnonzero(~np.isfinite(values))
        columns = X.indices[at] if X.format == "csr" else X.indptr.searchsorted(at, "right") - 1
        missing, infinite = (np.unique(columns[test(values[at])]) for test in (np.isnan, np.isinf))
    else:
        missing = np.flatnonzero(np.isnan(X.max(axis=0)))
        infinite = np.flatnonzero(np.isinf(np.fmax.reduce(X)) | np.isinf(np.fmin.reduce(X)))
    if missing.size and not allow_nan:
        raise MissingValuesError(
            f"X contains NaN (missing values) in {name_columns(missing, names)}. Drop those rows "
            "or columns, or fill them in, as sklearn.impute.SimpleImputer does."
        )
    if infinite.size:
        raise ValueError(
            f"X contains infinity in {name_columns(infinite, names)}. A division by 0 or the "
            "logarithm of 0 gives it: mend that step, or drop those rows."
        )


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
