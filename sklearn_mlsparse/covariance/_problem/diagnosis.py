"""Explaining why a problem has no optimum, or a search no best penalty."""

import numpy as np
from scipy.linalg import solve_triangular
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


class LostPenaltyError(UnboundedError):
    """The penalty is too small, beside the covariances, for float64 to tell it from none."""

    def __init__(self, message: str) -> None:
        ValueError.__init__(self, message)


def explained(error: UnboundedError, problem: Problem, alpha: float) -> UnboundedError:
    """The solver's ``error``, or a better one if the cause is rounding and not the problem."""
    least = alpha
    if problem.penalty_weights is not None:
        listed = problem.penalty_weights.listed()[2]
        every_pair = len(listed) == problem.size * (problem.size - 1)
        least *= float(listed.min(initial=np.inf if every_pair else problem.penalty_weights.others))
    largest = float(np.sqrt(np.sort(problem.variances)[-2:]).prod())
    if not 0 < least < _LOST_PENALTY * largest:
        return error
    remedy = "Use" if problem.units is not None else "Standardise, with standardize=True, or use"
    return LostPenaltyError(
        f"The penalty is lost in rounding at these units: alpha={alpha:g} stands against "
        f"covariances of up to {largest:.3g}, whose matrix is not invertible without it. {remedy} "
        f"a larger alpha."
    )


def dependent_variables(
    problem: Problem, screened_pairs: ScreenedPairs, budget: float
) -> np.ndarray:
    """Variables with an exact linear dependence that is not just due to too few samples.

    The likelihood of any sample, held out or not, then grows without end as alpha falls. In a wide
    or large problem, only constants and copies among the ``screened_pairs`` are looked for.
    """
    dependent, weights = _dependent(problem, screened_pairs, budget), problem.penalty_weights
    among = weights and weights.subset(dependent)
    # A forbidden edge can keep a model from making use of the dependence.
    return dependent[:0] if among and np.isinf(among.listed()[2]).any() else dependent


def _dependent(problem: Problem, screened_pairs: ScreenedPairs, budget: float) -> np.ndarray:
    size = problem.size
    if problem.singular or size > _LARGEST_FACTORED or 24 * size * size > budget:
        close = screened_pairs.take(np.abs(screened_pairs.values) + screened_pairs.margin > 0.999)
        copies = close.take(1 - problem.source.entries(close.rows, close.columns) ** 2 < _DEPENDENT)
        constant = np.flatnonzero(problem.variances == 0)
        return np.unique(np.concatenate([copies.rows, copies.columns, constant]))
    factor, order, rank, _ = dpstrf(problem.source.full(), tol=_DEPENDENT)
    order = order - 1
    if rank in (0, size):
        return np.sort(order[rank:])
    coefs = solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
    involved = np.abs(coefs).max(axis=1) > _INVOLVED
    return np.sort(np.append(order[:rank][involved], order[rank:]))
