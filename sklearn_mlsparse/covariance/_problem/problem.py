"""The data of a graphical lasso problem, checked and put on the unit-variance scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._estimators.data import check_finite
from ..._reporting.messages import name_columns, warn
from ..._runtime.memory import format_bytes
from .._linalg.indexing import CHUNK_ENTRIES
from .budget import VARIABLE_BYTES
from .penalty_weights import PenaltyWeights, weighted
from .sources import DenseSource, MatrixSource, Source, SparseSource, submatrix

FEW_VARIABLES = 1024
"""Up to this many variables, all of ``S`` is computed once and kept."""

_SMALLEST_VARIANCE, _LARGEST_VARIANCE = 1e-280, 1e280  # The precision must fit in float64 too.
_ROUNDING = 8 * np.finfo(np.float64).eps
_NEGLIGIBLE = 1e-26  # Of the median variance.
_ASYMMETRY = 1e-6  # On the scale of correlations. It passes a matrix that was rounded to float32.


@dataclass(frozen=True)
class Problem:
    """Everything but ``alpha``."""

    source: Source
    """The correlations. A variable of zero variance has none."""

    variances: np.ndarray
    location: np.ndarray
    penalty_weights: PenaltyWeights | None
    penalize_diagonal: bool
    names: Any = None

    @property
    def size(self) -> int:
        return len(self.variances)

    def diagonal_penalty(self, alpha: float) -> np.ndarray:
        penalty = np.full(self.size, alpha if self.penalize_diagonal else 0.0)
        if self.penalty_weights is None or not self.penalize_diagonal:
            return penalty
        return weighted(penalty, self.penalty_weights.diagonal)

    def check_diagonal(self, alpha: float) -> None:
        """Refuse a variable whose diagonal entry of the precision could not be finite."""
        penalty = self.diagonal_penalty(alpha)
        if (penalty > _LARGEST_VARIANCE).any():
            columns = name_columns(np.flatnonzero(penalty > _LARGEST_VARIANCE), self.names)
            raise ValueError(
                f"The diagonal penalty is infinite or too large for {columns}, and a precision "
                "needs a positive diagonal. Lower alpha, or the diagonal of penalty_weights."
            )
        constant = np.flatnonzero(self.variances + penalty < _SMALLEST_VARIANCE)
        if constant.size:
            raise ValueError(
                f"X has zero variance in {name_columns(constant, self.names)}, so the precision "
                "would be infinite. Drop constant columns, for example with sklearn."
                "feature_selection.VarianceThreshold, or penalise the diagonal with "
                "penalize_diagonal=True and a positive alpha."
            )


def make_problem(
    X: Any,
    *,
    precomputed: bool,
    assume_centered: bool,
    penalty_weights: PenaltyWeights | None,
    penalize_diagonal: bool,
    budget: float,
    names: Any = None,
) -> Problem:
    """Take a float array or sparse matrix, which may still hold NaN, and leave it unchanged."""
    size = X.shape[1]
    needed = VARIABLE_BYTES * size + (40 * X.nnz if sp.issparse(X) else 0)
    if needed > budget:
        raise MemoryError(
            f"X with {size} features needs about {format_bytes(needed)} of working memory at any "
            f"alpha, and max_memory allows {format_bytes(budget)}. Raise max_memory."
        )
    read = _read_covariance if precomputed else _read_sparse if sp.issparse(X) else _read_dense
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        source, variances, location = read(X, assume_centered, names)

    if not precomputed and _worth_keeping(X, penalty_weights) and 8 * size * size <= budget / 4:
        everything = np.arange(size)
        source = MatrixSource(submatrix(source, everything, everything), everything, np.ones(size))
    return Problem(source, variances, location, penalty_weights, penalize_diagonal, names)


def _worth_keeping(X: Any, penalty_weights: PenaltyWeights | None) -> bool:
    """Whether computing all of ``S`` once costs less than computing its parts on demand."""
    n_samples, size = X.shape
    many_weights = penalty_weights is not None and penalty_weights.n_listed > size * size // 50
    return size <= FEW_VARIABLES or (size <= n_samples and not sp.issparse(X)) or many_weights


def _unit_scale(X: Any, variances: np.ndarray, mean: np.ndarray | None, names: Any) -> np.ndarray:
    """The factors that give unit variances. Variances that are only rounding are set to 0.

    Where the user took the mean out, the other variances are all that can tell what is rounding.
    """
    if not (variances <= _LARGEST_VARIANCE).all():
        check_finite(X, names)
        columns = name_columns(np.flatnonzero(~(variances <= _LARGEST_VARIANCE)), names)
        raise ValueError(f"The variance of X overflows in {columns}. Scale the data down.")
    noise = _NEGLIGIBLE * np.median(variances) if mean is None else (_ROUNDING * mean) ** 2
    constant = (variances < _SMALLEST_VARIANCE) | (variances <= noise)
    variances[constant] = 0
    return np.where(constant, 0, np.where(constant, 1, variances) ** -0.5)


def _read_dense(X: np.ndarray, centred: bool, names: Any) -> tuple[Source, np.ndarray, np.ndarray]:
    n, size = X.shape
    mean = np.zeros(size) if centred else X.mean(axis=0, dtype=np.float64)
    drift, variances = np.zeros(size), np.zeros(size)
    width = min(size, 1024)
    height = CHUNK_ENTRIES // 16 // width  # A tile stays in cache.
    for left in range(0, size, width):
        part = slice(left, left + width)
        for top in range(0, n, height):
            tile = X[top : top + height, part] - mean[part]
            drift[part] += tile.sum(axis=0) / n
            variances[part] += np.einsum("ij,ij->j", tile, tile) / n
    if not centred:  # The rounding of the mean would pass for variance in a constant column.
        mean += drift
        variances -= drift**2
    scale = _unit_scale(X, variances, None if centred else mean, names) / np.sqrt(n)
    return DenseSource(X, np.arange(size), mean, scale), variances, mean


def _read_sparse(X: Any, centred: bool, names: Any) -> tuple[Source, np.ndarray, np.ndarray]:
    n, size = X.shape
    vectors = sp.csr_array(X.T.tocsr(copy=True), dtype=np.float64)
    vectors.sum_duplicates()
    mean = np.zeros(size) if centred else vectors.sum(axis=1) / n
    implicit = mean.copy()
    # Subtracting the means' product would cancel digits where a mean dwarfs the spread. That
    # takes a mostly full column, so those are centred outright, which at most doubles them.
    full = np.flatnonzero((np.diff(vectors.indptr) > n / 2) & (mean != 0))
    if full.size:
        rows = vectors[full].toarray() - mean[full, None]
        implicit[full] = rows.mean(axis=1)
        mean[full] += implicit[full]
        position = np.arange(size)
        position[full] = size + np.arange(full.size)
        vectors = sp.vstack([vectors, sp.csr_array(rows)], format="csr")[position]
    variances = vectors.power(2).sum(axis=1) / n - implicit**2
    scale = _unit_scale(X, variances, None if centred else mean, names)
    vectors.data *= np.repeat(scale / np.sqrt(n), np.diff(vectors.indptr))
    return SparseSource(vectors, implicit * scale), variances, mean


def _read_covariance(S: Any, centred: bool, names: Any) -> tuple[Source, np.ndarray, np.ndarray]:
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
    scale = _unit_scale(S, variances, None, names)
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
    if gap > _ROUNDING:
        S = np.add(S, S.T, dtype=np.float64)
        S /= 2
    return MatrixSource(S, np.arange(len(S)), scale), variances, np.zeros(len(S))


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
        corner = slice(FEW_VARIABLES)
        correlations = X[corner, corner] * scale[corner, None] * scale[corner]
    if np.abs(correlations).max() < 2 and np.linalg.eigvalsh(correlations)[0] > -100 * _ASYMMETRY:
        warn(
            "X is square, symmetric and positive semi-definite, like a covariance matrix, but its "
            "rows are being taken as samples. If it is a covariance, set covariance='precomputed'.",
        )
