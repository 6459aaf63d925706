"""Explaining why a problem has no optimum, or a search no best penalty."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dpstrf

from .component import SINGULAR, UnboundedError
from .problem import Incomplete, Problem
from .samples import Samples
from .screened_pairs import ScreenedPairs

# A penalty under this share of its pair's deviations can leave W singular to working precision.
_LOST_PENALTY = 1e4 / SINGULAR
_DEPENDENT = 10 / SINGULAR  # The most variance, of 1, that others leave in a dependent variable.
_INVOLVED = 1e-5  # The least regression coefficient of a variable that is part of a dependence.
_LARGEST_FACTORED = 3000  # Variables. Their Cholesky factor takes about a second.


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
        return UnboundedError(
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
    return UnboundedError(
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
    small = size <= _LARGEST_FACTORED and 24 * size * size <= budget
    if problem.singular or not small or indefiniteness(problem):
        found = _copies(problem, screened_pairs)
    elif problem.incomplete is None:
        found = _combinations(problem.source.full())
    else:
        found = _observed_combinations(problem.incomplete, np.arange(size))
        found = found if found.involved.size else _copies(problem, screened_pairs)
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
        ends, incomplete = np.column_stack(close[:2]), problem.incomplete
        correlations = np.array([_observed_correlations(incomplete, pair)[0, 1] for pair in ends])
    rows, columns, _, _ = close.take(1 - correlations**2 < _DEPENDENT)
    redundant = np.union1d(np.maximum(rows, columns), np.flatnonzero(problem.variances == 0))
    return Dependence(np.union1d(np.minimum(rows, columns), redundant), redundant)


def _observed_correlations(incomplete: Incomplete, columns: np.ndarray) -> np.ndarray:
    """Over the rows that have all of these columns. Too few would always be dependent."""
    X = incomplete.samples.X[:, columns]
    X = X[np.flatnonzero(np.isfinite(X @ np.ones(len(columns))))]
    if X.shape[0] <= len(columns):
        return np.eye(len(columns))
    centre = None if incomplete.centre is None else incomplete.centre[columns]
    S = Samples(X, None, allow_nan=False, budget=np.inf).covariance(centre).source.full()
    np.fill_diagonal(S, 1)  # A column may be constant in these rows alone.
    return S


def _observed_combinations(incomplete: Incomplete, columns: np.ndarray) -> Dependence:
    """Those of the complete rows that also hold in the others which have their columns."""
    found = _combinations(_observed_correlations(incomplete, columns))
    if 0 < len(found.involved) < len(columns):
        return _observed_combinations(incomplete, columns[found.involved])
    return Dependence(columns[found.involved], columns[found.redundant])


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
