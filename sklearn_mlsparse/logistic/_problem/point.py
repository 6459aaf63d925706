"""What a loss reports about one set of scores."""

from typing import NamedTuple

import numpy as np

# The most extra curvature that ``damped`` gives. More would shorten sound steps too.
HIGHEST_DAMPING = 0.1
# Armijo's rule: a step must gain this share of what its slope promises. More shortens sound steps.
SUFFICIENT_DECREASE = 0.01


class Point(NamedTuple):
    """The loss and its derivatives at some scores. The arrays are by output and sample."""

    scores: np.ndarray  # With the offset, if there is one.
    value: float
    residual: np.ndarray  # The gradient: sample weight times (probability - indicator).
    curvature: np.ndarray  # The diagonal of each sample's Hessian.
    probability: np.ndarray | None  # Only with three or more classes.

    def hessian(self, columns: np.ndarray, sample_weight: np.ndarray) -> np.ndarray:
        """The Hessian in the coefficients of a few dense ``columns``, ordered by output first."""
        within = (self.curvature[:, None] * columns) @ columns.T
        if self.probability is None:
            return within[0]
        n_outputs, size, _ = within.shape
        roots = (self.probability * np.sqrt(sample_weight))[:, None] * columns
        roots = roots.reshape(n_outputs * size, -1)
        hessian, outputs = -(roots @ roots.T), np.arange(n_outputs)
        hessian.reshape(n_outputs, size, n_outputs, size)[outputs, :, outputs] = within
        return hessian


def misclassified_curvature(wrong: np.ndarray) -> np.ndarray:
    """For each unit of damping, given a sample's probability of being ``wrong``. At the highest, a
    sample that is surely wrong has the curvature of an undecided one."""
    return (wrong / 2) ** 2 / HIGHEST_DAMPING


def x_log_x(probability: np.ndarray) -> np.ndarray:
    """``p log(p)``. SciPy's ``xlogy`` is not vectorised, and takes several times as long."""
    return probability * np.log(np.where(probability == 0, 1, probability))


def x_log_x_of_the_rest(probability: np.ndarray) -> np.ndarray:
    """``(1 - p) log(1 - p)``, with all of its digits where ``p`` is small."""
    return (1 - probability) * np.log1p(np.where(probability == 1, 0, -probability))
