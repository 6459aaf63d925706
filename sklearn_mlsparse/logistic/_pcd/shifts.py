"""A coarse correction for the directions that a metric with one block for each class cannot see.

Adding the same amount to a feature's coefficient in every class changes no probability. Adding it
in most classes is therefore the same as subtracting it in the few others, and has only their
curvature. The class blocks give it the curvature of all the classes that move, which can be a
thousand times more. So each such feature gets one more variable, its *shift*, whose metric is made
from the classes that stay.
"""

import numpy as np

from .._design.variable_set import VariableSet
from .._problem.loss import Loss
from .._problem.penalty import Penalty
from .blocks import shrink_in_blocks
from .costs import N_SWEEPS
from .hessian import ImplicitHessian
from .metric import LEAST_CURVATURE, sampled_block


def features_to_shift(variables: VariableSet, class_curvature: np.ndarray) -> np.ndarray:
    """The features whose variables are in classes with most of the curvature, increasing.

    No more variables stay than the set has, so that the shifts cost no more than the blocks.
    """
    features, places, counts = np.unique(
        variables.features, return_inverse=True, return_counts=True
    )
    shares = np.bincount(places, class_curvature[variables.outputs]) / class_curvature.sum()
    shares[features == variables.design.n_features] = 0
    ranked = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > 0.5)]
    staying = np.cumsum(variables.n_outputs - counts[ranked])
    return np.sort(features[ranked[staying <= len(variables)]])


class ClassShifts:
    """The shifts of some ``features``, in the variables of ``hessian``."""

    def __init__(
        self,
        features: np.ndarray,
        variables: VariableSet,
        hessian: ImplicitHessian,
        *,
        loss: Loss,
        ridge: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self._intercepts, self._size = hessian.centring.intercepts, len(features)
        self._members = np.flatnonzero(np.isin(variables.features, features))
        self._shift_of = features.searchsorted(variables.features[self._members])
        self._ridge, self._diagonal = ridge[self._members], hessian.diagonal[self._members]
        # A centred intercept holds means @ coef, so it moves with a shift, in every class.
        self._means = np.zeros((variables.n_outputs, len(features)))
        means = hessian.centring.means[self._members]
        self._means[variables.outputs[self._members], self._shift_of] = means

        centred = len(self._intercepts) > 0
        others = variables.other_classes(features, with_intercepts=centred)
        staying = ImplicitHessian(others, loss, hessian.point, centred, hessian.dtype is np.float64)
        matrix = np.zeros((len(features), len(features)))
        for output, span in enumerate(others.spans()):
            span = slice(span.start, span.stop - centred)
            places = features.searchsorted(others.features[span])
            roots = np.sqrt(staying.diagonal[span])
            block = sampled_block(others, staying, staying.diagonal, output, span, random)
            matrix[np.ix_(places, places)] += block * roots * roots[:, None]
            self._means[output, places] = staying.centring.means[span]
        self._curvature = matrix.diagonal() + LEAST_CURVATURE * self._by_shift(self._diagonal)
        self._curvature += np.finfo(float).tiny
        scale = self._curvature**-0.5
        self._matrix = (matrix * scale * scale[:, None]).astype(np.float32)
        np.fill_diagonal(self._matrix, 1)

    def _by_shift(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._shift_of, values, self._size)

    def add_to(
        self, shrunk: np.ndarray, coef: np.ndarray, slope: np.ndarray, lasso: Penalty
    ) -> np.ndarray:
        """``shrunk``, a shrinkage step from ``coef``, with the best shifts for ``slope`` added.

        A shift moves the coefficients that are smooth at both ends of that step, and stops where
        the first of them meets a kink or a bound.
        """
        members, penalty = self._members, lasso.select(self._members)
        start, end = coef[members], shrunk[members]
        moving = penalty.on_face(end) & (start * end > 0)
        shift_slope = self._by_shift(moving * penalty.slopes(end, slope[members]))
        if len(self._intercepts):
            shift_slope += slope[self._intercepts] @ self._means
        curvature = self._curvature + self._by_shift(np.where(moving, self._ridge, self._diagonal))

        has_kink = penalty.has_kink()
        lowest = penalty.clip(np.where(has_kink & (end > 0), 0, -np.inf))
        highest = penalty.clip(np.where(has_kink & (end < 0), 0, np.inf))
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        np.maximum.at(lower, self._shift_of[moving], (lowest - end)[moving])
        np.minimum.at(upper, self._shift_of[moving], (highest - end)[moving])
        still = self._by_shift(moving) == 0
        lower[still] = upper[still] = 0
        zeros = np.zeros(self._size)
        shifts = shrink_in_blocks(
            matrices=self._matrix.ravel(),
            bounds=np.array([0, self._size], dtype=np.int64),
            scale=np.sqrt(curvature),
            coef=zeros,
            slope=shift_slope,
            penalty=Penalty(zeros, zeros, lower, upper),
            n_sweeps=N_SWEEPS,
            n_threads=1,
        )
        shifted = shrunk.copy()
        shifted[members] = penalty.clip(end + moving * shifts[self._shift_of])
        if len(self._intercepts):
            shifted[self._intercepts] += self._means @ shifts
        return shifted
