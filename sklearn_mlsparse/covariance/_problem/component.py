"""One connected component's problem, and what a solver makes of it.

A component is scaled so that the optimal ``W`` has a unit diagonal: variable ``i`` is divided by
``sqrt(S_ii + penalty_ii)``. The diagonal of ``A`` is positive, so its penalty is then part of a
unit diagonal of ``S``, and only off-diagonal entries have a kink.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._linalg.precision import Precision, inverse_permutation
from .penalty_weights import PenaltyWeights, weighted
from .screened_pairs import ScreenedPairs
from .sources import Source

SINGULAR = 1e13
"""A diagonal entry of ``A`` past this means that ``W`` is singular to working precision."""


class UnboundedError(ValueError):
    """The objective has no minimum."""

    def __init__(self, message: str = "") -> None:
        default = (
            "The problem is unbounded, so no precision matrix is optimal: the covariance is "
            "indefinite or singular, and the penalty is too small to make up for it. Use a larger "
            "alpha, and no zero penalty_weights among linearly dependent features."
        )
        super().__init__(message or default)


@dataclass(frozen=True)
class Component:
    source: Source
    """The off-diagonal entries of ``S``."""

    roots: np.ndarray
    """The penalty of a pair is its weight times the product of these."""

    penalty_weights: PenaltyWeights | None
    deviations: np.ndarray
    """Standard deviations: 1 unless the diagonal is penalised. They weigh the residual."""

    screened_pairs: ScreenedPairs
    start: Precision | None

    @property
    def size(self) -> int:
        return len(self.roots)

    def penalties(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The penalty of each off-diagonal pair."""
        plain = self.roots[rows] * self.roots[columns]
        return (
            plain
            if self.penalty_weights is None
            else weighted(plain, self.penalty_weights.at(rows, columns))
        )

    def restricted(
        self, variables: np.ndarray, screened_pairs: ScreenedPairs, spare_bytes: float = 0
    ) -> "Component":
        """The problem of some variables alone, with these screened pairs."""
        return Component(
            self.source.subset(variables, np.ones(len(variables)), spare_bytes),
            self.roots[variables],
            self.penalty_weights and self.penalty_weights.subset(variables),
            self.deviations[variables],
            screened_pairs,
            None,
        )

    def reordered(self, order: np.ndarray, spare_bytes: float) -> "Component":
        position = inverse_permutation(order)
        rows, columns = position[self.screened_pairs.rows], position[self.screened_pairs.columns]
        moved = self.restricted(
            order, self.screened_pairs._replace(rows=rows, columns=columns), spare_bytes
        )
        return replace(moved, start=self.start and self.start.renamed(position))


class Check(NamedTuple):
    """Measurements of a positive definite ``A``, whose minimum-norm subgradient is ``G``."""

    optimality: float
    """``|G|_1 / |A|_1`` on the unit-variance scale: what ``tol`` bounds."""

    error_bound: float
    """A proven bound on how far the objective is above its optimum; ``inf`` without a proof."""

    linear: float
    """``tr(S A)`` and the penalty. At the optimum it is the number of variables."""

    logdet: float

    @property
    def objective(self) -> float:
        return self.linear - self.logdet

    @property
    def rounded_bound(self) -> float:
        """``error_bound``, with room for the rounding of the objective: what the user is told."""
        return float(self.error_bound + 2e-15 * (abs(self.linear) + abs(self.logdet)))


@dataclass
class Solution:
    """The result for a component, for several, or for the whole problem."""

    precision: Precision
    checks: list[Check]
    """Those made on the way. The last is of ``precision``."""

    converged: bool
    n_iter: int
    history: dict[str, np.ndarray] = field(default_factory=dict)
    moments: tuple[np.ndarray, np.ndarray] | None = None
    """From EM: the means in the data's units, and the variances in the problem's."""

    solver: str = "dense"
    """The method that solved the largest component: ``"dense"`` or ``"bcd"``."""

    def unscaled(self, scales: np.ndarray | None) -> "Solution":
        """This solution, of variables that were divided by ``scales``, in their own units."""
        if scales is None:
            return self
        shift, history = 2 * float(np.log(scales).sum()), self.history
        history = history and {**history, "objective": history["objective"] + shift}
        checks = [check._replace(logdet=check.logdet - shift) for check in self.checks]
        precision = self.precision.scaled(1 / scales)
        return replace(self, precision=precision, checks=checks, history=history)
