"""PCD-CG: parallel coordinate descent, accelerated by non-linear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class _Direction(NamedTuple):
    vector: np.ndarray
    product: np.ndarray  # With the Hessian.
    curvature: float


class ConjugateShrinkage:
    """Minimises ``slope'd + d'Hd / 2 + l1'|coef + d|`` within the bounds, from products with ``H``.

    ``bounds`` are the lower and the upper ones, and hold zero between them.
    ``coef`` and ``slope`` follow the iterations, and ``gain`` is their total decrease. While no
    variable changes its sign, they are those of preconditioned conjugate gradients.

    The caller's shrinkage step should have ``step_size``: it takes the slope and the penalty times
    that. Among correlated variables a full one would overshoot, and put the wrong ones at zero.
    """

    def __init__(
        self,
        coef: np.ndarray,
        slope: np.ndarray,
        l1: np.ndarray,
        multiply: Callable[[np.ndarray], np.ndarray],
        bounds: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.coef, self.slope, self.gain = coef, slope, 0.0
        self._l1, self._multiply, self._bounds = l1, multiply, bounds
        self.restart()

    def restart(self) -> None:
        """Forget the last direction, as a new metric requires."""
        self._last: _Direction | None = None
        self.step_size = 1.0

    def resume(self, earlier: "ConjugateShrinkage") -> None:
        """Go on from the last direction of an iteration with the same Hessian."""
        self._last, self.step_size = earlier._last, earlier.step_size

    def promise(self, target: np.ndarray) -> float:
        """What a move to ``target`` would gain, if the model had no curvature."""
        fall = self._l1 @ (np.abs(self.coef) - np.abs(target))
        return float(fall - self.slope @ (target - self.coef))

    def iterate(self, shrunk: np.ndarray, promise: float) -> float:
        """Take one step, given the end of a shrinkage step and its promise. Returns the gain."""
        if not promise > 0:
            return 0.0
        target = shrunk
        if self._last is not None:
            conjugate = self._conjugate(shrunk, self._last)
            if (conjugate_promise := self.promise(conjugate)) > 0:
                target, promise = conjugate, conjugate_promise
        vector = target - self.coef
        product = self._multiply(vector)
        curvature = float(vector @ product)
        if not 0 < curvature < np.inf:
            return 0.0
        length, coef, gain = self._line_search(vector, curvature)
        self.step_size *= length**0.5 or 1  # The best lengths alternate, long and short.
        # At any other length, a variable that is bound for zero might never quite arrive.
        full_gain = promise - curvature / 2
        if full_gain > 0 and (self._is_smooth(self.coef) & ~self._is_smooth(target)).any():
            length, coef, gain = 1.0, target, full_gain
        self.coef, self.slope = coef, self.slope + length * product
        self._last = _Direction(vector, product, curvature)
        self.gain += gain
        return gain

    def _conjugate(self, shrunk: np.ndarray, last: _Direction) -> np.ndarray:
        """The end of the next direction.

        Variables that the shrinkage step puts at zero or at a bound go there, and no other may
        cross zero. Making the direction so before its product is taken costs nothing.
        """
        overlap = (shrunk - self.coef) @ last.product / last.curvature
        target = shrunk - min(overlap, 0) * last.vector
        target[(target * shrunk <= 0) & (self._l1 > 0)] = 0
        return np.where(self._is_smooth(shrunk), self._clip(target), shrunk)

    def _is_smooth(self, coef: np.ndarray) -> np.ndarray:
        """Where ``coef`` is neither zero nor at a bound."""
        if self._bounds is None:
            return coef != 0
        return (coef != 0) & (self._bounds[0] < coef) & (coef < self._bounds[1])

    def _clip(self, coef: np.ndarray) -> np.ndarray:
        return coef if self._bounds is None else np.clip(coef, *self._bounds)

    def _line_search(self, vector: np.ndarray, curvature: float) -> tuple[float, np.ndarray, float]:
        """The best length along ``vector``, where it leads, and its gain.

        Along a line the model is a quadratic, with a kink wherever a variable passes zero.
        """
        l1, coef = self._l1, self.coef
        slope = (self.slope + np.copysign(l1, coef + (coef == 0) * vector)) @ vector
        # The penalised variables that would pass zero on the way, if the slope had no jumps.
        beyond = coef - min(slope, 0) / curvature * vector
        inwards = np.flatnonzero((beyond * np.sign(coef) <= 0) & (coef != 0) & (l1 > 0))
        kinks = -coef[inwards] / vector[inwards]
        jumps = 2 * l1[inwards] * np.abs(vector[inwards])  # In the slope, at each kink.
        reached = np.argsort(kinks)
        # Each piece's own minimiser, cut off at the piece's end. The largest is the true one.
        by_piece = -(slope + np.append([0], jumps[reached].cumsum())) / curvature
        length = max(np.minimum(by_piece, np.append(kinks[reached], [np.inf])).max(), 0)
        if self._bounds is not None:
            room = np.where(vector < 0, *self._bounds) - coef
            length = (room[vector != 0] / vector[vector != 0]).min(initial=length)
        moved = self._clip(coef + length * vector)
        moved[inwards[kinks == length]] = 0
        gain = -length * (slope + length * curvature / 2) - jumps @ np.maximum(length - kinks, 0)
        return float(length), moved, float(gain)


def pcd_cg(
    coef: np.ndarray,
    slope: np.ndarray,
    l1: np.ndarray,
    multiply: Callable[[np.ndarray], np.ndarray],
    *,
    diagonal: np.ndarray,
    forcing: float,
    max_iter: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Run ``ConjugateShrinkage`` with the ``diagonal`` of ``H`` as its metric.

    Returns the coefficients, the slope there, and whether the shrinkage step has fallen to
    ``forcing`` times its first length.
    """
    model, goal = ConjugateShrinkage(coef, slope, l1, multiply), 0.0
    for count in range(max_iter + 1):
        sizes = model.step_size / diagonal
        shrunk, threshold = model.coef - sizes * model.slope, sizes * l1
        shrunk -= np.clip(shrunk, -threshold, threshold)
        promise = model.promise(shrunk)
        residual = promise / model.step_size  # About a full step's squared length.
        goal = goal or forcing**2 * residual
        if residual <= goal or count == max_iter or not model.iterate(shrunk, promise) > 0:
            break
    return model.coef, model.slope, residual <= goal
