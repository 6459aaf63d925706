"""A block's Newton step: the lasso for its direction, and the line search along it."""

from typing import NamedTuple

import numpy as np

from ...._lasso.gram import gram_lasso
from ...._lasso.pcd_cg import pcd_cg
from ..._linalg.elimination import invert_corner
from ..entries import Entries
from ..policy import EXACT_LASSO_AFTER, EXACT_LASSO_SIZE, NewtonEffort
from .curvature import Curvature, StoredCurvature

# A step up to this length in the Hessian's norm is taken whole. Self-concordance proves it a
# descent, and rounding in a line search could hide so small a gain.
_SAFE_NORM = 0.03
# A step longer than this, in that norm, can overshoot enough to repay a correction afterwards.
_LONG_NORM = 0.3
_ARMIJO = 1e-3  # The share of the predicted decrease that a step must achieve.
_MAX_HALVINGS = 40  # Of the step, after which the block is left as it is.


class Step(NamedTuple):
    values: np.ndarray
    """The free entries' new values."""

    logdet_change: float
    schur: np.ndarray | None = None
    """After a long step, the block's new Schur complement."""


def newton_direction(
    entries: Entries, curvature: Curvature, effort: NewtonEffort
) -> tuple[np.ndarray, float]:
    """Minimise the quadratic model plus the penalty. Returns the step ``D`` and ``tr(W D W D)``."""
    copies, gradient = entries.copies(), entries.copies() * entries.gradient
    penalty = copies * entries.penalty
    can_factorise = isinstance(curvature, StoredCurvature) and len(copies) <= EXACT_LASSO_SIZE
    x, slope, solved = pcd_cg(
        entries.value.copy(),
        gradient.copy(),
        penalty,
        lambda direction: copies * curvature.product(direction),
        diagonal=copies * curvature.diagonal(),
        forcing=effort.forcing,
        max_iter=EXACT_LASSO_AFTER if can_factorise else effort.max_iter,
    )
    if can_factorise and not solved:
        assert isinstance(curvature, StoredCurvature)
        hessian = curvature.matrix()
        hessian.flat[:: len(x) + 1] *= 1 + 8 * np.finfo(curvature.square.dtype).eps
        tolerance = 1e-6 * np.abs(entries.subgradient()).max()
        if exact := gram_lasso(hessian, -slope, penalty, x, tolerance):
            x, slope = exact[0], slope + hessian @ (exact[0] - x)
    direction = x - entries.value
    return direction, float(direction @ (slope - gradient))


def line_search(
    entries: Entries, curvature: Curvature, direction: np.ndarray, norm_squared: float
) -> Step:
    """The first of the lengths 1, 1/2, ... that keeps ``A`` definite and meets Armijo's rule."""
    weighted = entries.copies() * direction
    penalty, magnitude = entries.copies() * entries.penalty, np.abs(entries.value)

    def penalty_change(length: float) -> float:
        return float(penalty @ (np.abs(entries.value + length * direction) - magnitude))

    predicted = weighted @ entries.gradient + penalty_change(1)
    if not predicted < 0:
        return Step(entries.value, 0)
    if 0 < norm_squared <= _SAFE_NORM**2:
        gain = float(weighted @ (entries.S - entries.gradient)) - norm_squared / 2
        return Step(entries.value + direction, gain)
    schur_at = curvature.schur_complement(direction)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        schur = schur_at(float(length))
        # The old Schur complement is inv(W_11), and the rest of the determinant does not change.
        gain = invert_corner(schur.copy(), 0, 1, invert=False) + curvature.around.schur[1]
        change = length * (weighted @ entries.S) + penalty_change(length) - gain
        if change <= _ARMIJO * length * predicted:  # It is NaN if A is not definite.
            is_long = length**2 * norm_squared > _LONG_NORM**2
            return Step(entries.value + length * direction, gain, schur if is_long else None)
    return Step(entries.value, 0)
