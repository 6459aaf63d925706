"""A block's Newton step: the lasso for its direction, and the line search along it."""

import numpy as np

from .._linalg.lasso import gram_lasso
from .curvature import Curvature
from .entries import Entries

_EXACT_SIZE = 1500  # A free set up to this size is solved by factorisation where PCD-CG crawls,
_PATIENCE = 25  # which is when it needs more iterations than this.
_SAFE_NORM = 0.03  # A step this short in the Hessian's norm needs no line search.
_ARMIJO = 1e-3
_MAX_HALVINGS = 40


def newton_direction(
    entries: Entries, curvature: Curvature, forcing: float, max_iter: int
) -> tuple[np.ndarray, float]:
    """Minimise the quadratic model plus the penalty, cutting its residual by ``forcing``.

    Returns the direction ``D``, and ``tr(W D W D)``.
    """
    small = len(entries.value) <= _EXACT_SIZE and curvature.square is not None
    x, gradient, solved = pcd_cg(entries, curvature, forcing, _PATIENCE if small else max_iter)
    copies = entries.copies()
    hessian = curvature.matrix() if small and not solved else None
    if hessian is not None:
        hessian.flat[:: len(x) + 1] *= 1 + 8 * np.finfo(curvature.narrow.dtype).eps
        tolerance = 1e-6 * entries.violations().max()
        exact = gram_lasso(hessian, -copies * gradient, copies * entries.penalty, x, tolerance)
        if exact is not None:
            x, gradient = exact, gradient + hessian @ (exact - x) / copies
    direction = x - entries.value
    return direction, float((copies * direction) @ (gradient - entries.gradient))


def pcd_cg(
    entries: Entries, curvature: Curvature, forcing: float, max_iter: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Parallel coordinate descent, accelerated by non-linear conjugate gradients.

    Returns the entries' new values, the model's gradient there, and whether ``forcing`` was met.
    """
    x, gradient = entries.value.copy(), entries.gradient.copy()
    copies, diagonal = entries.copies(), curvature.diagonal()
    penalty, metric, reach = (
        copies * entries.penalty,
        copies * diagonal,
        entries.penalty / diagonal,
    )
    direction = last_step = np.zeros(len(x))
    goal, last_size = 0.0, np.inf
    for iteration in range(max_iter + 1):
        target = x - gradient / diagonal
        target -= np.clip(target, -reach, reach)
        step = target - x
        weighted = metric * step
        size = weighted @ step
        goal = goal or forcing**2 * size
        if size <= goal or iteration == max_iter:
            break
        beta = max(size - weighted @ last_step, 0) / last_size
        direction = step + beta * direction * (target != 0)
        slope = _slope(x, direction, copies * gradient, penalty)
        if not slope < 0:
            direction, slope = step, _slope(x, step, copies * gradient, penalty)
        product = curvature.product(direction)
        bend = (copies * direction) @ product
        if not (slope < 0 < bend):
            break
        length = _minimise_along(x, direction, slope, bend, penalty)
        x += length * direction
        gradient += length * product
        last_step, last_size = step, size

    # Steps along combined directions leave traces where shrinkage gives exact zeros.
    cleared = np.where(target == 0, -x, 0)
    if cleared.any():
        product = curvature.product(cleared)
        kept, zeroed = (
            _model(entries, x, gradient),
            _model(entries, x + cleared, gradient + product),
        )
        if zeroed <= kept / 2:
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
    return float(direction @ (gradient + np.copysign(penalty, np.where(x == 0, direction, x))))


def _minimise_along(
    x: np.ndarray, direction: np.ndarray, slope: float, bend: float, penalty: np.ndarray
) -> float:
    """The exact minimiser of the piecewise quadratic. Its slope jumps where an entry passes 0."""
    furthest = -slope / bend
    crossing = np.flatnonzero(x * (x + furthest * direction) < 0)
    if not crossing.size:
        return furthest
    kinks = -x[crossing] / direction[crossing]
    order = np.argsort(kinks)
    jumps = 2 * np.cumsum((penalty[crossing] * np.abs(direction[crossing]))[order])
    # Beyond each kink the minimum would be at `beyond`. It is the last such point or a kink.
    beyond = -(slope + np.append(0, jumps)) / bend
    return float(np.minimum(beyond, np.append(kinks[order], np.inf)).max())


def line_search(
    entries: Entries, curvature: Curvature, direction: np.ndarray, norm_squared: float
) -> tuple[float, float]:
    """A step length that keeps ``A`` definite and lowers the objective, and the gain in logdet."""
    weighted = entries.copies() * direction
    penalty, magnitude = entries.copies() * entries.penalty, np.abs(entries.value)

    def penalty_change(length: float) -> float:
        return float(penalty @ (np.abs(entries.value + length * direction) - magnitude))

    promised = weighted @ entries.gradient + penalty_change(1)
    if not promised < 0:
        return 0, 0
    if 0 < norm_squared <= _SAFE_NORM**2:  # By self-concordance. Rounding could hide its gain.
        return 1, float(weighted @ (entries.S - entries.gradient)) - norm_squared / 2
    log_determinant = curvature.log_determinant(direction)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        gain = log_determinant(float(length))
        change = length * (weighted @ entries.S) + penalty_change(length) - gain
        if change <= _ARMIJO * length * promised:
            return float(length), gain
    return 0, 0
