"""What every source offers, and the unit-variance scale that they share."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._estimators.data import check_finite, only_rounding
from ...._reporting.messages import name_columns

SMALLEST_VARIANCE, LARGEST_VARIANCE = 1e-280, 1e280  # The precision must fit in float64 too.
# A variance under this share of the median one may be what centring left of a constant column.
_NEGLIGIBLE = 1e-26


class Source(ABC):
    """Gives ``S_ij * scale_i * scale_j`` on demand. As first read, these are the correlations."""

    size: int
    """The number of variables."""

    @abstractmethod
    def fill(self, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """Write a submatrix into the leading columns of ``out``."""

    @abstractmethod
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One float64 entry for each pair."""

    @abstractmethod
    def subset(self, variables: np.ndarray, factor: np.ndarray, spare_bytes: float) -> "Source":
        """Some variables, each times its factor. It may spend ``spare_bytes`` on a faster copy."""

    def full(self) -> np.ndarray:
        """The whole matrix, in float64 and C order. It may be the source's own: do not write."""
        everything = np.arange(self.size, dtype=np.int64)
        return submatrix(self, everything, everything)


class Covariance(NamedTuple):
    """What reading an input gives."""

    source: Source
    """The correlations. Those of a variable with zero variance are all 0."""

    variances: np.ndarray
    location: np.ndarray


def submatrix(
    source: Source, rows: np.ndarray, columns: np.ndarray, dtype: Any = np.float64
) -> np.ndarray:
    """Part of ``source``, as a new array."""
    out = np.empty((len(rows), len(columns)), dtype)
    source.fill(rows, columns, out)
    return out


def inverse_deviations(variances: np.ndarray) -> np.ndarray:
    """The factors that give unit variances, and 0 for a variance of 0."""
    return np.divide(1, np.sqrt(variances), out=np.zeros(len(variances)), where=variances > 0)


def check_variances(X: Any, variances: np.ndarray, names: Any) -> None:
    """Name the cause of a variance that is NaN or too large. Those too small become 0."""
    if not variances.max() <= LARGEST_VARIANCE:
        check_finite(X, names)
        columns = name_columns(np.flatnonzero(~(variances <= LARGEST_VARIANCE)), names)
        raise ValueError(f"The variance of X overflows in {columns}. Scale the data down.")
    variances[variances < SMALLEST_VARIANCE] = 0


def negligible(variances: np.ndarray) -> np.ndarray:
    """The variables that are either constant but for rounding, or in very small units."""
    if variances.min() > _NEGLIGIBLE * variances.max():
        return np.empty(0, np.intp)
    return np.flatnonzero((variances > 0) & (variances <= _NEGLIGIBLE * np.median(variances)))


def unit_scale(X: Any, variances: np.ndarray, mean: np.ndarray | None, names: Any) -> np.ndarray:
    """The factors that give samples unit variances. Variances that are only rounding become 0.

    ``mean`` is None where the user centred ``X``. That leaves of a constant column one tiny value
    in every row, whereas a column in small units varies.
    """
    check_variances(X, variances, names)
    if mean is not None:
        variances[only_rounding(X, mean, np.sqrt(variances))] = 0
    elif (suspects := negligible(variances)).size:
        part = X[:, suspects]
        spread = part.max(axis=0) - part.min(axis=0)
        spread = np.ravel(spread.toarray() if sp.issparse(spread) else spread)
        variances[suspects[spread == 0]] = 0
    return inverse_deviations(variances)
