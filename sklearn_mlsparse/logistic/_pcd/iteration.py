"""PCD-CG: parallel coordinate descent, accelerated by non-linear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problem.penalty import Penalty
from .vectors import linear_gain, slope_and_kinks


class _Direction(NamedTuple):
    vector: np.ndarray
    product: np.ndarray  # With the Hessian.
    curvature: float


class ConjugateShrinkage:
    """Minimises ``slope'd + d'Hd / 2 + l1'|coef + d|`` within the bounds, from products with ``H``.

    ``coef`` and ``slope`` follow the iterations, and ``gain`` is their total decrease. While no
    variable changes its sign, they are those of preconditioned conjugate gradients.
    """

    def __init__(
        self,
        coef: np.ndarray,
        slope: np.ndarray,
        penalty: Penalty,
        multiply: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.coef, self.slope, self.gain = coef, slope, 0.0
        self._penalty, self._multiply = penalty, multiply
        self.restart()

    def restart(self) -> None:
        """Forget the last direction, as a new metric requires."""
        self._last: _Direction | None = None
        self._expected_length = 1.0

    def promise(self, target: np.ndarray) -> float:
        """What a move to ``target`` would gain, if the model had no curvature."""
        return linear_gain(coef=self.coef, target=target, slope=self.slope, l1=self._penalty.l1)

    def iterate(self, shrunk: np.ndarray, promise: float) -> float:
        """Take one step, given the end of a shrinkage step and its promise. Returns the gain."""
        if not promise > 0:
            return 0.0
        target = shrunk
        if self._last is not None:
            conjugate = self._conjugate(shrunk, self._last)
            if (conjugate_promise := self.promise(conjugate)) > 0:
                target, promise = conjugate, conjugate_promise
            else:
                self.restart()
        vector = target - self.coef
        product = self._multiply(vector)
        curvature = float(vector @ product)
        if not 0 < curvature < np.inf:
            return 0.0
        length, coef, gain = self._line_search(vector, curvature)
        self._expected_length *= length**0.5  # The best lengths alternate, long and short.
        # At any other length, a variable that is bound for zero might never quite arrive.
        full_gain, on_face = promise - curvature / 2, self._penalty.on_face
        if full_gain > 0 and (on_face(self.coef) & ~on_face(target)).any():
            length, coef, gain = 1.0, target, full_gain
        self.coef, self.slope = coef, self.slope + length * product
        self._last = _Direction(vector, product, curvature)
        self.gain += gain
        return gain

    def _conjugate(self, shrunk: np.ndarray, last: _Direction) -> np.ndarray:
        """The end of the next direction, at the length that the line search is expected to choose.

        Variables that the shrinkage step puts at zero or at a bound go there, and no other may
        cross zero. Making the direction so before its product is taken costs nothing.
        """
        penalty, step = self._penalty, shrunk - self.coef
        step -= min(step @ last.product / last.curvature, 0) * last.vector
        target = penalty.clip_to_face(self.coef + self._expected_length * step, shrunk)
        return np.where(penalty.on_face(shrunk), target, shrunk)

    def _line_search(self, vector: np.ndarray, curvature: float) -> tuple[float, np.ndarray, float]:
        """The best length along ``vector``, where it leads, and its gain.

        Along a line the model is a quadratic, with a kink wherever a variable passes zero.
        """
        penalty, coef = self._penalty, self.coef
        slope, inwards = slope_and_kinks(
            coef=coef, vector=vector, slope=self.slope, l1=penalty.l1, curvature=curvature
        )
        kinks = -coef[inwards] / vector[inwards]
        jumps = 2 * penalty.l1[inwards] * np.abs(vector[inwards])  # In the slope, at each kink.
        reached = np.argsort(kinks)
        # Each piece's own minimiser, cut off at the piece's end. The largest is the true one.
        by_piece = -(slope + np.append(0, jumps[reached].cumsum())) / curvature
        length = max(np.minimum(by_piece, np.append(kinks[reached], np.inf)).max(), 0)
        if penalty.lower is not None and penalty.upper is not None:
            room = np.where(vector > 0, penalty.upper, penalty.lower) - coef
            length = (room[vector != 0] / vector[vector != 0]).min(initial=length)
        moved = penalty.clip(coef + length * vector)
        moved[inwards[kinks == length]] = 0
        gain = -length * (slope + length * curvature / 2) - jumps @ np.maximum(length - kinks, 0)
        return float(length), moved, float(gain)
