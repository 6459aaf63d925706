"""What a loss reports about one set of scores."""

from typing import NamedTuple

import numpy as np

# The weight of a misclassified sample's extra curvature in ``cautious``. At the highest caution
# it then has about the curvature of an undecided sample. More would shorten sound steps too.
MISCLASSIFIED_CURVATURE = 2.5


class Point(NamedTuple):
    """The loss and its derivatives at some scores. The arrays are by output and sample."""

    scores: np.ndarray  # With the offset, if there is one.
    value: float
    residual: np.ndarray  # The gradient: sample weight times (probability - indicator).
    curvature: np.ndarray  # The diagonal of each sample's Hessian.
    probability: np.ndarray | None  # Only with three or more classes.

    def intercept_hessian(self, sample_weight: np.ndarray) -> np.ndarray:
        """The sum of the samples' Hessians."""
        diagonal = self.curvature.sum(axis=1)
        if self.probability is None:
            return diagonal[None]
        hessian = -(self.probability * sample_weight) @ self.probability.T
        np.fill_diagonal(hessian, diagonal)
        return hessian
