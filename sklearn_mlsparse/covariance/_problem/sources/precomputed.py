"""Checking a covariance that the user computed."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from narwhals.dependencies import get_pandas, is_pandas_dataframe

from ...._estimators.data import check_finite
from ...._reporting.messages import name_columns
from ..._linalg.indexing import CHUNK_ENTRIES
from .base import check_variances, inverse_deviations, negligible

_ASYMMETRY = 1e-6  # On the scale of correlations. It passes a matrix that was rounded to float32.
_UNCORRELATED = 1e-8  # Correlations under this are taken for rounding errors.
_ROUNDING = 2e-15  # A smaller asymmetry is not worth a copy of the matrix.
_CORNER = 256  # The rows and columns of square samples that are compared with a covariance.


def whole_matrix(S: Any, given: Any, names: Any) -> np.ndarray:
    """The values ``S`` of ``given``, with both triangles, and its rows in its columns' order."""
    if sp.issparse(S):
        raise ValueError(
            "A precomputed covariance must be a dense array. Pass X.toarray(), or the data "
            "itself, which may be sparse."
        )
    if S.shape[0] != S.shape[1]:
        raise ValueError(
            f"With covariance='precomputed', X must be a square matrix; got shape {S.shape}. "
            "To fit samples, leave covariance=None."
        )
    if is_pandas_dataframe(given):
        S = _in_column_order(S, given)
    S = _mirrored(S)
    if np.isnan(S.min()):
        columns = name_columns(np.flatnonzero(np.isnan(S).any(axis=0)), names)
        raise ValueError(
            f"The precomputed covariance has NaN or masked entries in {columns}. It needs its "
            "diagonal, which is 1 for correlations, and at least one whole triangle."
        )
    check_finite(S, names)
    return S


def _in_column_order(S: np.ndarray, frame: Any) -> np.ndarray:
    # As text, because a CSV file gives numbered rows integer labels, and columns strings.
    rows, columns = list(map(str, frame.index)), list(map(str, frame.columns))
    if rows == columns or sorted(set(rows)) != sorted(columns):
        return S
    position = {label: at for at, label in enumerate(rows)}
    ordered = S[[position[label] for label in columns]]
    # Numbered rows may have no labels. A covariance's largest product of entries is its diagonal's.
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.log(abs(ordered.diagonal())).sum() - np.log(abs(S.diagonal())).sum()
    return S if isinstance(frame.index, get_pandas().RangeIndex) and gain <= 0 else ordered


def _mirrored(S: np.ndarray) -> np.ndarray:
    """``S``, completed if each pair has one entry, and a zero or NaN for the other."""
    if _has_both(S[:_CORNER, :_CORNER]) or _has_both(S):
        return S
    return np.where(np.isnan(S) | (np.abs(S.T) > np.abs(S)), S.T, S)


def _has_both(S: np.ndarray) -> bool:
    given = (S > 0) | (S < 0)
    return bool(np.count_nonzero(given & given.T) > np.count_nonzero(given.diagonal()))


def check_covariance(S: Any, names: Any) -> tuple[np.ndarray, np.ndarray]:
    """``S``, made exactly symmetric if it is nearly so, and its variances."""
    variances = S.diagonal().astype(np.float64)
    if (variances < 0).any():
        columns = name_columns(np.flatnonzero(variances < 0), names)
        raise ValueError(f"The precomputed covariance has a negative variance in {columns}.")
    roots = np.sqrt(variances) + 1e-140
    check_variances(S, variances, names)
    suspects, scale = negligible(variances), inverse_deviations(variances)
    scale[suspects] = 0
    for j in suspects:  # What centring left of a constant correlates with nothing, but inexactly.
        if 0 < np.abs(S[j] * scale).max() < _UNCORRELATED * roots[j]:
            variances[j] = 0
    scale = inverse_deviations(variances)
    covarying = [j for j in np.flatnonzero(scale == 0) if (abs(S[j]) > 2 * roots[j] * roots).any()]
    if covarying:
        raise ValueError(
            f"The precomputed covariance has zero variance but non-zero covariances in "
            f"{name_columns(covarying, names)}. Fill in the diagonal, which is 1 for correlations."
        )
    gap, i, j = _asymmetry(S, scale)
    if not gap <= _ASYMMETRY:
        raise ValueError(
            f"The precomputed covariance is not symmetric: entry ({i}, {j}) is {S[i, j]} and "
            f"entry ({j}, {i}) is {S[j, i]}. Pass the right triangle alone, such as np.tril(X)."
        )
    if gap > _ROUNDING:
        S = np.add(S, S.T, dtype=np.float64)
        S /= 2
    return S, variances


def _asymmetry(S: np.ndarray, scale: np.ndarray) -> tuple[float, int, int]:
    """The largest scaled difference from the transpose, and where it is."""
    worst = (0.0, 0, 0)
    step = max(1, CHUNK_ENTRIES // len(S))
    for top in range(0, len(S), step):
        part = slice(top, top + step)
        gaps = np.abs(S[part, top:] - S[top:, part].T) * scale[part, None] * scale[top:]
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        worst = max(worst, (float(gaps[i, j]), int(top + i), int(top + j)))
    return worst


def refuse_covariance(X: Any) -> None:
    """Refuse samples that look like a covariance, or like one triangle of correlations."""
    if X.shape[0] != X.shape[1]:
        return
    S = X[:_CORNER, :_CORNER]
    S = S.toarray() if sp.issparse(S) else S
    if (np.abs(S.diagonal() - 1) <= _ASYMMETRY).all() and len(S) > 2:
        S = _mirrored(S)
    if not ((S.diagonal() > 0).all() and np.isfinite(S).all() and _has_both(S)):
        return
    scale = S.diagonal().astype(np.float64) ** -0.5
    with np.errstate(over="ignore", invalid="ignore"):
        bounded = np.abs(S * scale * scale[:, None]).max() <= 1 + _ASYMMETRY
        if bounded and _asymmetry(S, scale)[0] <= _ASYMMETRY:
            raise ValueError(
                "X is square and symmetric, like a covariance matrix, but its rows would be taken "
                "as samples. Set covariance='precomputed', which cross-validation, resampling and "
                "joint fits cannot use. If they are samples, reorder them, as by X[::-1]."
            )
