"""The Gaussian likelihood under a sparse precision, and the model's moments."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.indexing import CHUNK_ENTRIES
from .._linalg.precision import Precision
from .component import Solution
from .holes import Holes
from .problem import Problem
from .sources import Covariance

LOG_2PI = float(np.log(2 * np.pi))


def moments_of(problem: Problem, solution: Solution, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The model's means and variances, in the data's units."""
    location, variances = solution.moments or (problem.location, problem.variances)
    if problem.penalize_diagonal and not solution.moments:
        variances = variances + problem.diagonal_penalty(alpha)
    return location, variances if problem.units is None else variances * problem.units**2


def trace(covariance: Covariance | Problem, precision: Precision) -> float:
    """``tr(S A)``, for a precision in the units of the covariance."""
    rows, columns, values, diagonal = precision.scaled(np.sqrt(covariance.variances))
    return float(diagonal.sum() + 2 * covariance.source.entries(rows, columns) @ values)


def misfit(problem: Problem, alpha: float, solution: Solution) -> float:
    """The objective without its penalty, in the data's units: ``tr(S A) - logdet A``.

    Where entries are missing, it is the mean of that over the rows' observed parts.
    """
    shift = 0 if problem.units is None else 2 * np.log(problem.units).sum()
    objective = solution.checks[-1].objective + shift
    return float(objective - problem.penalty(alpha, solution.precision))


class RowTerms(NamedTuple):
    """The likelihood of each row's observed entries ``o``, whose missing ones are ``m``."""

    distances: np.ndarray
    """``(x_o - mean_o)' inv(W_oo) (x_o - mean_o)``."""

    logdets: np.ndarray
    """``logdet A_mm``, which is ``logdet W_oo + logdet A``."""

    n_observed: np.ndarray

    def log_likelihoods(self, logdet: float) -> np.ndarray:
        """Given ``logdet A``."""
        return (logdet - self.logdets - self.distances - self.n_observed * LOG_2PI) / 2


def row_terms(X: Any, holes: Holes | None, location: np.ndarray, precision: sp.sparray) -> RowTerms:
    n_rows, size = X.shape
    if holes is None:
        distances = _squared_distances(X, location, precision)
        return RowTerms(distances, np.zeros(n_rows), np.full(n_rows, size))
    # A row with conditional means in its holes is as far from the mean as its observed part is.
    conditional = holes.condition(location, precision)
    distances = _squared_distances(holes.filled(conditional.means), location, precision)
    return RowTerms(distances, conditional.logdets, size - holes.counts)


def _squared_distances(X: Any, location: np.ndarray, precision: sp.sparray) -> np.ndarray:
    """``(x - location)' precision (x - location)`` for each row, a few rows at a time."""
    if sp.issparse(X):
        X = X.tocsr()
    distances = np.empty(X.shape[0])
    step = max(4, CHUNK_ENTRIES // X.shape[1])
    for top in range(0, len(distances), step):
        rows = X[top : top + step]
        centred = np.subtract(
            (rows.toarray() if sp.issparse(X) else rows).T, location[:, None], order="C"
        )
        distances[top : top + step] = np.einsum("ij,ij->j", centred, precision @ centred)
    return distances


def log_likelihood(trace: float, logdet: float, size: int) -> float:
    """For each sample, given ``tr(S A)`` and ``logdet A``."""
    return float(logdet - trace - size * LOG_2PI) / 2
