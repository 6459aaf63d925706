"""The model at one penalty, in a form that is cheap to make by the hundred."""

from typing import NamedTuple

import numpy as np


class Solution(NamedTuple):
    """The non-zero coefficients of a matrix by output and feature, with the intercepts last."""

    labels: np.ndarray  # Flat indices, in increasing order.
    values: np.ndarray
    shape: tuple[int, int]
    status: str
    optimality: float
    n_iter: int
    error_bound: float  # On the objective over the strength, or the loss if there is no penalty.

    @property
    def features(self) -> np.ndarray:
        """Those that have a coefficient in some output."""
        n_outputs, width = self.shape
        features = self.labels if n_outputs == 1 else np.unique(self.labels % width)
        return features[: features.searchsorted(width - 1)]

    def at(self, labels: np.ndarray) -> np.ndarray:
        """The coefficients with these flat indices."""
        if not len(self.labels):
            return np.zeros(len(labels))
        places = self.labels.searchsorted(labels)
        stored = self.labels.take(places, mode="clip") == labels
        return np.where(stored, self.values.take(places, mode="clip"), 0)
