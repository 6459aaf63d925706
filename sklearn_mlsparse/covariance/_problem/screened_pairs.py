"""The pairs of variables that a screen has kept."""

from typing import NamedTuple

import numpy as np

from .._linalg.indexing import from_keys, keys, pair_keys
from .problem import Problem

# A pair's threshold is the product of two roots, which must fit in float32. Capping them lowers a
# threshold, which can only keep more pairs.
LARGEST_ROOT = 1e18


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

    def including(self, problem: Problem, rows: np.ndarray, columns: np.ndarray) -> "ScreenedPairs":
        """These pairs, and those of the given distinct ones that are not among them."""
        wanted = pair_keys(rows, columns)
        rows, columns = from_keys(np.setdiff1d(wanted, keys(self.rows, self.columns), True))
        values = problem.source.entries(rows, columns)
        return join_pairs([self, ScreenedPairs(rows, columns, values, 0.0)])

    def strengths(self, problem: Problem) -> np.ndarray:
        """For each pair, an alpha at and above which the screen may drop it."""
        deviations = np.sqrt(problem.variances)
        bounds = (np.abs(self.values) + self.margin) * deviations[self.rows]
        bounds *= deviations[self.columns]
        if problem.penalty_weights is None:
            return bounds
        return problem.penalty_weights.divide(bounds, self.rows, self.columns, free=np.inf)


def join_pairs(parts: list[ScreenedPairs]) -> ScreenedPairs:
    if len(parts) == 1:
        return parts[0]
    rows, columns, values, margins = zip(*parts, strict=True)
    return ScreenedPairs(np.hstack(rows), np.hstack(columns), np.hstack(values), max(margins))
