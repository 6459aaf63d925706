"""A block's Newton step: the lasso for its direction, and the line search along it."""

from typing import NamedTuple

import numpy as np

from ...._lasso.gram import gram_lasso
from ..entries import Entries
from ..hessian import factorise_block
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
    """After a long step, the upper triangle of the block's new Schur complement."""


def newton_direction(
    entries: Entries, curvature: Curvature, effort: NewtonEffort
) -> tuple[np.ndarray, float]:
    """Minimise the quadratic model plus the penalty. Returns the step ``D`` and ``tr(W D W D)``."""
    copies = entries.copies()
    if isinstance(curvature, StoredCurvature) and len(copies) <= EXACT_LASSO_SIZE:
        x, gradient, solved = pcd_cg(entries, curvature, effort.forcing, EXACT_LASSO_AFTER)
        if not solved:
            x, gradient = _by_active_set(entries, curvature, x, gradient)
    else:
        x, gradient, _ = pcd_cg(entries, curvature, effort.forcing, effort.max_iter)
    direction = x - entries.value
    return direction, float((copies * direction) @ (gradient - entries.gradient))


def _by_active_set(
    entries: Entries, curvature: StoredCurvature, x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lasso's minimiser and the model's gradient there; on failure, ``x`` and its own."""
    copies, hessian = entries.copies(), curvature.matrix()
    hessian.flat[:: len(x) + 1] *= 1 + 8 * np.finfo(curvature.square.dtype).eps
    solved = gram_lasso(
        gram=hessian,
        slope=-copies * gradient,
        penalty=copies * entries.penalty,
        start=x,
        tolerance=1e-6 * np.abs(entries.subgradient()).max(),
    )
    if solved is None:
        return x, gradient
    return solved[0], gradient + hessian @ (solved[0] - x) / copies


def pcd_cg(
    entries: Entries, curvature: Curvature, forcing: float, max_iter: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Parallel coordinate descent, accelerated by non-linear conjugate gradients.

    Returns the entries' new values, the model's gradient there, and whether ``forcing`` was met.
    """
    x, gradient = entries.value.copy(), entries.gradient.copy()
    copies, diagonal = entries.copies(), curvature.diagonal()
    penalty, metric = copies * entries.penalty, copies * diagonal
    threshold = entries.penalty / diagonal
    direction = last_step = np.zeros(len(x))
    goal, last_size = 0.0, np.inf
    for iteration in range(max_iter + 1):
        # Minimise over each entry with the others fixed. The step's length is the residual.
        target = x - gradient / diagonal
        target -= np.clip(target, -threshold, threshold)
        step = target - x
        weighted = metric * step
        size = weighted @ step
        goal = goal or forcing**2 * size
        if size <= goal or iteration == max_iter:
            break
        # Add the last direction by Polak and Ribiere's rule, except at entries bound for zero.
        beta = max(size - weighted @ last_step, 0) / last_size
        direction = step + beta * direction * (target != 0)
        slope = _slope(x, direction, copies * gradient, penalty)
        if not slope < 0:
            direction, slope = step, _slope(x, step, copies * gradient, penalty)
        product = curvature.product(direction)
        second_derivative = (copies * direction) @ product
        if not (slope < 0 < second_derivative):
            break
        length = _minimise_along(x, direction, slope, second_derivative, penalty)
        x += length * direction
        gradient += length * product
        last_step, last_size = step, size

    # Combined directions leave small values where shrinkage gives exact zeros. Clear those, if that
    # keeps half of the model's decrease.
    cleared = np.where(target == 0, -x, 0)
    if cleared.any():
        product = curvature.product(cleared)
        if _model(entries, x + cleared, gradient + product) <= _model(entries, x, gradient) / 2:
            x, gradient = x + cleared, gradient + product
    return x, gradient, bool(size <= goal)


def _model(entries: Entries, x: np.ndarray, gradient: np.ndarray) -> float:
    """The change in the objective that the model predicts at ``x``, where it has this gradient."""
    smooth = (x - entries.value) * (gradient + entries.gradient) / 2
    return float(
        entries.copies() @ (smooth + entries.penalty * (np.abs(x) - np.abs(entries.value)))
    )


def _slope(
    x: np.ndarray, direction: np.ndarray, gradient: np.ndarray, penalty: np.ndarray
) -> float:
    """The derivative of the model plus the penalty, on leaving ``x`` along ``direction``."""
    return float(direction @ (gradient + np.copysign(penalty, np.where(x == 0, direction, x))))


def _minimise_along(
    x: np.ndarray,
    direction: np.ndarray,
    slope: float,
    second_derivative: float,
    penalty: np.ndarray,
) -> float:
    """The exact minimiser of the piecewise quadratic. Its slope jumps where an entry passes 0."""
    furthest = -slope / second_derivative
    crossing = np.flatnonzero(x * (x + furthest * direction) < 0)
    if not crossing.size:
        return furthest
    kinks = -x[crossing] / direction[crossing]
    order = np.argsort(kinks)
    jumps = 2 * np.cumsum((penalty[crossing] * np.abs(direction[crossing]))[order])
    # `beyond` is where each piece's parabola is least. The minimiser is one of those, or a kink.
    beyond = -(slope + np.append(0, jumps)) / second_derivative
    return float(np.minimum(beyond, np.append(kinks[order], np.inf)).max())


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
    schur_at, size = (
        curvature.schur_complement(direction, norm_squared),
        curvature.around.block.size,
    )
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        schur = schur_at(float(length))
        factor = factorise_block(schur, size)
        # The old Schur complement is inv(W_11), and the rest of the determinant does not change.
        gain = factor[1] + curvature.around.factor[1] if factor else -np.inf
        change = length * (weighted @ entries.S) + penalty_change(length) - gain
        if change <= _ARMIJO * length * predicted:
            is_long = length**2 * norm_squared > _LONG_NORM**2
            return Step(entries.value + length * direction, gain, schur if is_long else None)
    return Step(entries.value, 0)
