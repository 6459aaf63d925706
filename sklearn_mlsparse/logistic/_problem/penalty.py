"""The penalty: its value, its shrinkage step, and how far a model is from optimal under it.

The kernels have the same operations in ``penalty.h``.
"""

from typing import NamedTuple

import numpy as np

from .optimality import scaled_gap, scan

# A variable whose gradient is this share of its penalty may soon be free, and is kept in view.
# Less makes the sets of variables larger, and more makes them miss some.
NEAR = 0.8


class Penalty(NamedTuple):
    """``sum(l1 * |w| + l2 * w**2 / 2)``, subject to ``lower <= w <= upper``.

    Each array has an entry for each feature, or for each variable of a set. The bounds hold zero
    between them, and are both None if there are none. An infinite ``l1`` excludes its feature.
    A ``gradient`` below is that of the loss alone.
    """

    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    def select(self, index: np.ndarray | slice, strength: float = 1.0) -> "Penalty":
        """The penalty on the entries at ``index``, times ``strength``."""
        l1, l2 = strength * self.l1[index], strength * self.l2[index]
        if self.lower is None or self.upper is None:
            return Penalty(l1, l2)
        return Penalty(l1, l2, self.lower[index], self.upper[index])

    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The lower and the upper bounds, if there are any."""
        return None if self.lower is None or self.upper is None else (self.lower, self.upper)

    def unpenalised(self) -> np.ndarray:
        """Where neither term applies."""
        return (self.l1 == 0) & (self.l2 == 0)

    def has_kink(self) -> np.ndarray:
        """Where the L1 term applies, so that a coefficient can rest at zero."""
        return self.l1 > 0

    def included(self) -> np.ndarray:
        """Where a coefficient may be other than zero."""
        return self.l1 < np.inf

    def unpenalised_only(self) -> "Penalty":
        """The penalty that excludes every feature with an L1 term, as a strong enough one does."""
        return self._replace(l1=np.where(self.l1 > 0, np.inf, 0))

    def terms(self, coef: np.ndarray) -> tuple[float, float]:
        """The values of the L1 term and of the L2 term."""
        return float(self.l1 @ np.abs(coef)), float((self.l2 * coef) @ coef / 2)

    def value(self, coef: np.ndarray) -> float:
        """The penalty that ``coef`` pays."""
        return sum(self.terms(coef))

    def rise(self, start: np.ndarray, end: np.ndarray) -> float:
        """``value(end) - value(start)``, with all of its digits where the two are close."""
        l2_rise = (self.l2 * (end + start)) @ (end - start) / 2
        return float(self.l1 @ (np.abs(end) - np.abs(start)) + l2_rise)

    def split(self) -> tuple[np.ndarray, "Penalty"]:
        """The curvature of the smooth part, and the rest: a lasso within the bounds."""
        return self.l2, Penalty(self.l1, np.zeros(len(self.l2)), self.lower, self.upper)

    def loss_gradient(self, coef: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The loss's gradient, from the ``slope`` of the loss and the smooth part together."""
        return slope - self.l2 * coef

    def limits(self, coef: np.ndarray) -> np.ndarray:
        """The largest gradient that the penalty balances at ``coef``."""
        return self.l1 + self.l2 * np.abs(coef)

    def clip(self, coef: np.ndarray) -> np.ndarray:
        """The nearest coefficients within the bounds."""
        return coef if self.lower is None else np.clip(coef, self.lower, self.upper)

    def clip_to_face(self, target: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """``target`` within the bounds, and zero where the L1 term has a kink on the way there."""
        return self.clip(np.where((target * coef <= 0) & (self.l1 > 0), 0, target))

    def bound_sides(self, coef: np.ndarray) -> np.ndarray:
        """-1 where ``coef`` is at its lower bound, 1 at its upper one, and 0 between them."""
        if self.lower is None or self.upper is None:
            return np.zeros(coef.shape)
        return 1.0 * (coef >= self.upper) - (coef <= self.lower)

    def on_face(self, coef: np.ndarray) -> np.ndarray:
        """Where ``coef`` is neither zero nor at a bound, so that the penalty is smooth."""
        return coef != 0 if self.lower is None else (coef != 0) & (self.bound_sides(coef) == 0)

    def room(self, direction: np.ndarray) -> np.ndarray:
        """How many times ``direction`` each entry can move from zero, before it meets a bound."""
        if self.lower is None or self.upper is None:
            return np.full(direction.shape, np.inf)
        bounds = np.where(direction > 0, self.upper, self.lower)
        return np.where(direction == 0, np.inf, np.abs(bounds / direction))

    def shrink(self, coef: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The ``w`` that minimises ``gradient * d + curvature * d**2 / 2 + penalty(w)``.

        Here ``d = w - coef``, and ``curvature`` is positive.
        """
        target = curvature * coef - gradient
        return self.clip((target - np.clip(target, -self.l1, self.l1)) / (curvature + self.l2))

    def is_blocked(self, coef: np.ndarray | float, slope: np.ndarray) -> np.ndarray:
        """Where a bound stops ``coef`` from moving against ``slope``."""
        if self.lower is None or self.upper is None:
            return np.zeros(slope.shape, dtype=bool)
        return np.where(slope > 0, coef <= self.lower, coef >= self.upper)

    def outward_slopes(self, gradient: np.ndarray) -> np.ndarray:
        """How fast the loss falls as each variable leaves zero, in a direction that it may take."""
        sizes = np.abs(gradient)
        return sizes if self.lower is None else sizes * ~self.is_blocked(0.0, gradient)

    def ratios(self, gradient: np.ndarray) -> np.ndarray:
        """Gradient over penalty. A variable at zero would leave it if that were over 1."""
        return np.where(self.l1 > 0, self.outward_slopes(gradient) / self.l1, np.inf)

    def largest_ratio(self, sizes: np.ndarray) -> float:
        """The largest of these over its variable's L1 weight, among those that have one."""
        return float((sizes / self.l1).max(initial=0, where=self.l1 > 0))

    def scan(
        self, coef: np.ndarray, gradient: np.ndarray, strength: float, near: float
    ) -> tuple[np.ndarray, np.ndarray, int, float]:
        """For a penalty by feature, and arrays by output and feature. See ``optimality.scan``."""
        return scan(gradient=gradient, coef=coef, penalty=self, strength=strength, near=near)

    def violations_at_zero(self, gradient: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The sum of the violations where all coefficients are zero, at each of the strengths.

        A gradient within rounding of its penalty counts for nothing.
        """
        slopes, rising = (1 - 1e-12) * self.outward_slopes(gradient), np.sort(strengths)
        free = np.flatnonzero(slopes > rising[0] * self.l1)
        slopes, l1 = slopes.take(free), self.l1[free % len(self.l1)]
        last = rising[1:].searchsorted(slopes / l1)  # The last strength that frees each variable.
        slopes, l1 = (np.bincount(last, x, len(rising))[::-1].cumsum()[::-1] for x in (slopes, l1))
        return np.maximum(slopes - rising * l1, 0)[rising.searchsorted(strengths)]

    def slopes(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The objective's gradient, without the L1 term where ``coef`` is zero."""
        return gradient + self.l2 * coef + self.l1 * np.sign(coef)

    def violations(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The magnitudes of the objective's minimum-norm subgradient."""
        slope = self.slopes(coef, gradient)
        sizes = np.maximum(np.abs(slope) - self.l1 * (coef == 0), 0)
        return sizes if self.lower is None else sizes * ~self.is_blocked(coef, slope)

    def dual_scale(
        self, coef: np.ndarray, gradient: np.ndarray, loss: float
    ) -> tuple[float, float]:
        """A factor that makes the dual point with this gradient feasible, and the penalty's part
        of the duality gap there. Unpenalised variables are left out of both."""
        scale, gap = scaled_gap(penalty=self, coef=coef, gradient=gradient, loss=loss, odds=loss)
        return scale, max(gap - (1 - scale) ** 2 * loss, 0)

    def gap(self, coef: np.ndarray, gradient: np.ndarray, loss: float = 0.0) -> float:
        """An estimate of the duality gap on these variables, given the value of the ``loss``.

        For the lasso it is about the largest violation over its ``l1``, times the penalty's value.
        """
        return scaled_gap(penalty=self, coef=coef, gradient=gradient, loss=loss, odds=loss)[1]

    def best_shift(self, coef: np.ndarray) -> np.ndarray:
        """For each column of ``coef``, the number to subtract from it for the least penalty.

        That is a median of its ``K`` entries and of the ``K + 1`` points where the L2 term's slope
        cancels a slope that the L1 term can have. An unpenalised column comes to sum to zero.
        """
        n_rows = len(coef)
        l1_slopes = np.arange(-n_rows, n_rows + 1, 2)[:, None] / n_rows * self.l1
        centre = np.where((self.l1 > 0) & (self.l2 == 0), 0, coef.mean(axis=0))
        balances = centre + np.where(l1_slopes == 0, 0, l1_slopes / self.l2)
        shift = np.sort(np.concatenate([coef, balances]), axis=0)[n_rows]
        if self.lower is None or self.upper is None:
            return shift
        return np.clip(shift, coef.max(axis=0) - self.upper, coef.min(axis=0) - self.lower)
