"""A graphical lasso problem, apart from its ``alpha``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._reporting.messages import name_columns
from .._linalg.precision import Precision
from .penalty_weights import PenaltyWeights, weighted
from .samples import FEW_VARIABLES, Samples
from .sources import Source
from .sources.base import LARGEST_VARIANCE, SMALLEST_VARIANCE

__all__ = ["FEW_VARIABLES", "Incomplete", "Problem"]


class Incomplete(NamedTuple):
    """Data with missing entries, from which each E-step makes a new ``S``."""

    samples: Samples
    centre: np.ndarray | None
    """The mean, if it is not to be estimated."""

    pinned: np.ndarray
    """The variables that are constant in these rows alone, and keep the variance lent to them."""


@dataclass(frozen=True)
class Problem:
    """``S``, as correlations and variances, and the form of the penalty.

    The solvers work in the problem's units. With ``standardize`` those are standard deviations, so
    a solution is ``unscaled`` by ``units`` before a user sees it.
    """

    source: Source
    """The correlations. Those of a constant variable are all 0, on the diagonal too."""

    variances: np.ndarray
    """In the problem's units."""

    location: np.ndarray
    """The mean, in the data's units."""

    penalty_weights: PenaltyWeights | None
    penalize_diagonal: bool
    names: Any = None
    units: np.ndarray | None = None
    """The problem's unit of each variable, in the data's. None if they are the same."""

    rank: float = np.inf
    """An upper bound on the rank of ``S``, from the number of rows."""

    precomputed: bool = False
    incomplete: Incomplete | None = None
    """If set, ``S`` is only EM's first guess: the one that a model without edges expects."""

    @property
    def size(self) -> int:
        return len(self.variances)

    @property
    def singular(self) -> bool:
        """Whether there are too few samples for ``S`` to be invertible."""
        return self.rank < self.size

    @cached_property
    def least_variance(self) -> float:
        return float(self.variances.min())

    def on_correlations(self) -> "Problem":
        """The same data in units of standard deviations. A constant variable keeps its units."""
        varies = self.variances > 0
        units = np.sqrt(np.where(varies, self.variances, 1))
        units *= 1 if self.units is None else self.units
        return replace(self, variances=varies.astype(np.float64), units=units)

    @classmethod
    def of_samples(cls, X: Any, budget: float, **details: Any) -> "Problem":
        """That of complete rows of equal weight, on correlations, with the plain penalty."""
        covariance = Samples(X, None, allow_nan=False, budget=budget).covariance(None)
        return cls(*covariance, None, False, **details).on_correlations()

    def start_from(self, last: Any) -> Precision | None:
        """An earlier fit's sparse precision in this problem's units, if it has the same size."""
        if last is None or last.shape[0] != self.size:
            return None
        start = Precision.from_sparse(last)
        return start if self.units is None else start.scaled(self.units)

    def diagonal_penalty(self, alpha: float) -> np.ndarray:
        penalty = np.full(self.size, alpha if self.penalize_diagonal else 0.0)
        if self.penalty_weights is None or not self.penalize_diagonal:
            return penalty
        return weighted(penalty, self.penalty_weights.diagonal)

    def penalty(self, alpha: float, precision: Precision) -> float:
        """The objective's penalty term, for a precision with no stored zeros."""
        rows, columns, values, diagonal = precision
        total = float(self.diagonal_penalty(alpha) @ diagonal) if self.penalize_diagonal else 0.0
        if self.penalty_weights is None:
            return total + 2 * alpha * float(np.abs(values).sum())
        return total + 2 * alpha * float(self.penalty_weights.at(rows, columns) @ np.abs(values))

    def check_alpha(self, alpha: float) -> None:
        """Refuse a penalty for which it is plain, without solving, that there is no optimum."""
        if alpha == 0 and self.singular and self.penalty_weights is None:
            raise ValueError(
                f"alpha=0 needs an invertible covariance, and with these samples that of "
                f"{self.size} features has a rank of at most {self.rank}. Use a larger alpha."
            )
        self.check_diagonal(alpha)

    def check_diagonal(self, alpha: float) -> None:
        """Refuse a variable whose diagonal entry of the precision could not be finite."""
        if not self.penalize_diagonal and self.least_variance >= SMALLEST_VARIANCE:
            return
        penalty = self.diagonal_penalty(alpha)
        if (penalty > LARGEST_VARIANCE).any():
            columns = name_columns(np.flatnonzero(penalty > LARGEST_VARIANCE), self.names)
            raise ValueError(
                f"The diagonal penalty is infinite or too large for {columns}, and a precision "
                "needs a positive diagonal. Lower alpha, or the diagonal of penalty_weights."
            )
        remedy = ", or penalise the diagonal with penalize_diagonal=True and a positive alpha"
        refuse_constant(self.variances + penalty < SMALLEST_VARIANCE, self.names, remedy)


def refuse_constant(constant: np.ndarray, names: Any, remedy: str = "") -> None:
    if constant.any():
        raise ValueError(
            f"X has zero variance in {name_columns(np.flatnonzero(constant), names)}, so the "
            "precision would be infinite. Drop constant columns, for example with "
            f"sklearn.feature_selection.VarianceThreshold{remedy}."
        )
