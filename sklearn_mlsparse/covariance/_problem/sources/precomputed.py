"""Checking a covariance that the user computed."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...._estimators.data import check_finite
from ...._reporting.messages import name_columns, warn
from ..._linalg.indexing import CHUNK_ENTRIES
from .base import ROUNDING, check_variances, inverse_deviations, negligible

_ASYMMETRY = 1e-6  # On the scale of correlations. It passes a matrix that was rounded to float32.
_UNCORRELATED = 1e-8  # Correlations under this are taken for rounding errors.
_TESTED_CORNER = 1024  # Variables whose eigenvalues are computed, for the sake of a mere warning.


def check_covariance(S: Any, names: Any) -> tuple[np.ndarray, np.ndarray]:
    """``S``, made exactly symmetric if it is nearly so, and its variances."""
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
    check_finite(S, names)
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
            f"{name_columns(covarying, names)}. Drop those variables."
        )
    gap, i, j = _asymmetry(S, scale)
    if not gap <= _ASYMMETRY:
        raise ValueError(
            f"The precomputed covariance is not symmetric: entry ({i}, {j}) is {S[i, j]} and "
            f"entry ({j}, {i}) is {S[j, i]}. If that is rounding, pass (X + X.T) / 2."
        )
    if gap > ROUNDING:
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


def warn_if_covariance(X: Any) -> None:
    """Warn when what was passed as samples looks like their covariance."""
    if sp.issparse(X) or X.shape[0] != X.shape[1] or not (X.diagonal() > 0).all():
        return
    scale = X.diagonal().astype(np.float64) ** -0.5
    with np.errstate(over="ignore", invalid="ignore"):
        if not _asymmetry(X, scale)[0] <= _ASYMMETRY:
            return
        corner = slice(_TESTED_CORNER)
        correlations = X[corner, corner] * scale[corner, None] * scale[corner]
    if np.abs(correlations).max() < 2 and np.linalg.eigvalsh(correlations)[0] > -100 * _ASYMMETRY:
        warn(
            "X is square, symmetric and positive semi-definite, like a covariance matrix, but its "
            "rows are being taken as samples. If it is a covariance, set covariance='precomputed'.",
        )
