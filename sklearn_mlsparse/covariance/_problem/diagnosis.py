"""Explaining why a problem has no optimum, or a search no best penalty."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dpstrf

from .component import SINGULAR, UnboundedError
from .problem import Problem
from .screened_pairs import ScreenedPairs

# A penalty under this share of its pair's deviations can leave W singular to working precision.
_LOST_PENALTY = 1e4 / SINGULAR
_DEPENDENT = (
    10 / SINGULAR
)  # The most variance, of 1, that others may leave in a dependent variable.
_INVOLVED = 1e-5  # The least regression coefficient of a variable that is part of a dependence.
_LARGEST_FACTORED = 3000  # Variables. Their Cholesky factor takes about a second.


class ExplainedError(UnboundedError):
    """There is no optimum, for a cause that the message names."""

    def __init__(self, message: str) -> None:
        ValueError.__init__(self, message)


def indefiniteness(problem: Problem) -> str | None:
    """What to say of an ``S`` with a negative eigenvalue, which only a precomputed one can have."""
    if problem.size > _LARGEST_FACTORED or not problem.precomputed:
        return None
    least = float(np.linalg.eigvalsh(problem.source.full())[0])
    if least > -_INVOLVED:
        return None
    return (
        "the covariance is indefinite, as rounded, pairwise or polychoric correlations can be: the "
        f"least eigenvalue of its correlations is {least:.2g}. Raise its diagonal by more than "
        f"{-100 * least:.2g}%, or use the nearest positive definite matrix."
    )


def explained(error: UnboundedError, problem: Problem, alpha: float) -> UnboundedError:
    """The solver's ``error``, or a better one if the cause is rounding or indefiniteness."""
    if cause := indefiniteness(problem):
        return ExplainedError(
            f"The problem is unbounded at alpha={alpha:.4g}, because {cause} Or use a larger alpha."
        )
    least = alpha
    if problem.penalty_weights is not None:
        listed = problem.penalty_weights.listed()[2]
        every_pair = len(listed) == problem.size * (problem.size - 1)
        least *= float(listed.min(initial=np.inf if every_pair else problem.penalty_weights.others))
    largest = float(np.sqrt(np.sort(problem.variances)[-2:]).prod())
    if not 0 < least < _LOST_PENALTY * largest:
        return error
    remedy = "Use" if problem.units is not None else "Standardise, with standardize=True, or use"
    return ExplainedError(
        f"The penalty is lost in rounding at these units: alpha={alpha:g} stands against "
        f"covariances of up to {largest:.3g}, whose matrix is not invertible without it. {remedy} "
        f"a larger alpha."
    )


class Dependence(NamedTuple):
    """Variables with an exact linear dependence that is not just due to too few samples."""

    involved: np.ndarray
    redundant: np.ndarray
    """Those without which there would be none: later copies, and totals rather than their parts."""


def find_dependence(problem: Problem, screened_pairs: ScreenedPairs, budget: float) -> Dependence:
    """The likelihood of any sample, held out or not, then grows without end as alpha falls.

    In a wide or large problem, only constants and copies among the ``screened_pairs`` are found.
    """
    size, weights = problem.size, problem.penalty_weights
    if (
        problem.singular
        or size > _LARGEST_FACTORED
        or 24 * size * size > budget
        or indefiniteness(problem)
    ):
        found = _copies(problem, screened_pairs)
    else:
        found = _combinations(problem.source.full())
    if problem.incomplete is not None and not found.involved.size:
        found = _copies(problem, screened_pairs)
    among = weights and weights.subset(found.involved)
    if among and np.isinf(among.listed()[2]).any():  # No model can then make use of it.
        return Dependence(found.involved[:0], found.redundant[:0])
    return found


def _copies(problem: Problem, pairs: ScreenedPairs) -> Dependence:
    if problem.incomplete is None:
        close = pairs.take(np.abs(pairs.values) + pairs.margin > 0.999)
        correlations = problem.source.entries(close.rows, close.columns)
    else:  # Holes weaken the correlations in S, but those of copies are still among the largest.
        close = pairs.take(np.argsort(-np.abs(pairs.values))[: problem.size])
        X = problem.incomplete.samples.X
        correlations = np.array(
            [_observed_correlation(X[:, [i, j]]) for i, j in zip(*close[:2], strict=True)]
        )
    rows, columns, _, _ = close.take(1 - correlations**2 < _DEPENDENT)
    redundant = np.union1d(np.maximum(rows, columns), np.flatnonzero(problem.variances == 0))
    return Dependence(np.union1d(np.minimum(rows, columns), redundant), redundant)


def _observed_correlation(pair: Any) -> float:
    """Over the rows that have both columns. Any two rows lie on a line, so they do not count."""
    pair = pair.toarray() if sp.issparse(pair) else pair
    pair = pair[~np.isnan(pair).any(axis=1)]
    return np.corrcoef(pair.T)[0, 1] if len(pair) > 2 and np.ptp(pair, axis=0).all() else 0.0


def _combinations(S: np.ndarray) -> Dependence:
    size = len(S)
    factor, order, rank, _ = dpstrf(S, tol=_DEPENDENT)
    order = order - 1
    if rank in (0, size):
        return Dependence(np.sort(order[rank:]), np.sort(order[rank:]))
    coefs = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
    null = np.empty((size - rank, size))
    null[:, order] = np.hstack([coefs.T, -np.eye(size - rank)])
    null = np.linalg.qr(null.T)[0].T
    # A total has the largest share in its dependence. The tilt breaks ties among copies.
    leading = qr(null * np.linspace(1, 1.001, size), mode="r", pivoting=True)[1][: size - rank]
    return Dependence(np.flatnonzero(np.abs(null).max(axis=0) > _INVOLVED), np.sort(leading))
