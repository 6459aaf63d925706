"""The columns without a penalty, to which a dual point must be orthogonal."""

from typing import NamedTuple

import numpy as np

from .._design.matrix import Design
from .._design.variable_set import VariableSet
from .accuracy import DAMPING, ROUNDING
from .loss import Loss
from .point import Point

# The most flops that a projection on unpenalised features may cost. Beyond it there is no proof.
_PROJECTION_FLOPS = 4e9


class UnpenalisedColumns(NamedTuple):
    """Dense copies of them, a free intercept's last."""

    features: np.ndarray
    columns: np.ndarray  # By feature and sample, less ``origins``.
    origins: np.ndarray  # With a free intercept, medians: a large mean would cost digits.
    complete: bool  # If not, the features were too many, and only the intercept is here.

    @classmethod
    def of(cls, design: Design, loss: Loss, features: np.ndarray) -> "UnpenalisedColumns":
        """Copy these increasing features out of the design."""
        n_real = int(features.searchsorted(design.n_features))
        size = len(features) * loss.n_outputs
        complete = not n_real or (design.n_samples + size) * size**2 <= _PROJECTION_FLOPS
        if not complete:
            features, n_real = features[n_real:], 0
        columns, origins = np.ones((len(features), design.n_samples)), np.zeros(len(features))
        if n_real:
            columns[:n_real] = VariableSet(design, 1, features[:n_real]).dense_columns()
            if len(features) > n_real:
                weighted = loss.sample_weight > 0
                origins[:n_real] = np.median(columns[:n_real, weighted], axis=1)
                columns -= origins[:, None]
        return cls(features, columns, origins, complete)

    def _gradient(self, residual: np.ndarray) -> np.ndarray:
        return (residual[:, None] * self.columns).sum(axis=2)  # Pairwise, and so nearly exact.

    def excess(
        self, point: Point, residual: np.ndarray, sides: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """By output and column, where ``residual`` is not orthogonal to it, beyond rounding.

        ``sides`` are the coefficients' ``Penalty.bound_sides``. A gradient may press on a bound.
        """
        gradient, sizes = self._gradient(residual), np.abs(residual)
        if residual is point.residual:  # It is then only as exact as the scores are.
            sizes += point.curvature * np.abs(point.scores)
        is_small = np.abs(gradient) <= 4 * ROUNDING * (sizes @ np.abs(self.columns.T))
        return ~(is_small | (sides * gradient < 0))

    def newton_step(
        self, loss: Loss, point: Point, residual: np.ndarray, held: np.ndarray | bool = False
    ) -> np.ndarray:
        """By output and column, the step that cancels the gradient of ``residual`` under the
        Hessian at ``point``. It is zero where ``held``, and if that Hessian overflows."""
        hessian, gradient = (
            point.hessian(self.columns, loss.sample_weight),
            self._gradient(residual),
        )
        moves = (hessian.diagonal() > 0) & ~np.ravel(held)
        scale = np.where(moves, hessian.diagonal(), np.inf) ** -0.5
        # The damping covers exact copies of columns, and the shift that all classes share.
        hessian = hessian * scale * scale[:, None] + DAMPING[8] * np.eye(len(scale))
        if not np.isfinite(hessian).all():
            return np.zeros(gradient.shape)
        return -(scale * np.linalg.solve(hessian, scale * gradient.ravel())).reshape(gradient.shape)

    def project(
        self, loss: Loss, point: Point, residual: np.ndarray, sides: np.ndarray | float = 0.0
    ) -> np.ndarray | None:
        """Change a dual point until it has no ``excess``, or return None.

        The change is Newton's, in proportion to each sample's curvature, so that a small one keeps
        the probabilities between 0 and 1. Further rounds mend clipping and rounding.
        """
        pressed = np.asarray(sides != 0)
        for _ in range(4):
            excess = self.excess(point, residual, sides)
            if not excess.any():
                return residual
            pressed = pressed & ~excess
            dual = loss.dual_point(point, residual)
            change = self.newton_step(loss, dual, residual, pressed) @ self.columns
            residual = loss.nearest_dual(residual + loss.hessian_product(dual, change))
        return None if self.excess(point, residual, sides).any() else residual
