"""The pairs of variables that a screen has kept."""

from typing import NamedTuple

import numpy as np

from .problem import Problem

LARGEST_ROOT = 1e18  # A product of two must fit in float32. A lower threshold only keeps more.


class ScreenedPairs(NamedTuple):
    """Pairs with ``row < column``, and their correlations to within ``margin``."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    margin: float

    def take(self, chosen: np.ndarray | slice) -> "ScreenedPairs":
        return ScreenedPairs(
            self.rows[chosen], self.columns[chosen], self.values[chosen], self.margin
        )

    def strengths(self, problem: Problem) -> np.ndarray:
        """For each pair, an alpha at and above which the screen may drop it."""
        deviations = np.sqrt(problem.variances)
        bounds = (np.abs(self.values) + self.margin) * deviations[self.rows]
        bounds *= deviations[self.columns]
        if problem.penalty_weights is None:
            return bounds
        penalty_weights = problem.penalty_weights.at(self.rows, self.columns)
        with np.errstate(over="ignore"):
            return np.divide(
                bounds, penalty_weights, out=np.full(len(bounds), np.inf), where=penalty_weights > 0
            )
