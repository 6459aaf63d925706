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
        n_outputs, size = len(self.scores), len(columns)
        spans = [slice(k * size, (k + 1) * size) for k in range(n_outputs)]
        columns = np.tile(columns, (n_outputs, 1))
        return dense_hessian(columns, spans, self.curvature, self.probability, sample_weight)


def dense_hessian(
    columns: np.ndarray,
    spans: list[slice],
    curvature: np.ndarray,
    probability: np.ndarray | None,
    sample_weight: np.ndarray,
) -> np.ndarray:
    """The Hessian in variables with these ``columns``, of which each output has a span.

    An output's own block is summed apart, from its curvature: as the difference of two products it
    would lose the digits of the confident samples.
    """
    if probability is None:
        return columns * curvature @ columns.T
    weighted = probability * np.sqrt(sample_weight)
    roots = np.concatenate([columns[span] * row for span, row in zip(spans, weighted, strict=True)])
    hessian = -(roots @ roots.T)
    for span, row in zip(spans, curvature, strict=True):
        hessian[span, span] = columns[span] * row @ columns[span].T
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
