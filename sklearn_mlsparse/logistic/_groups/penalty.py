"""The group penalty: its value, its shrinkage step, and its part of the duality gap."""

from typing import NamedTuple

import numpy as np

from .._problem.accuracy import MAX_ITERATIONS
from .._problem.penalty import Penalty


class GroupPenalty(NamedTuple):
    """``weights @ norms(u) + sum(l2 * u**2) / 2``, for ``u = scales * coef``.

    Arrays are by output and column, and in the units of ``u``: a gradient is over ``scales``.
    """

    groups: np.ndarray  # By column, its place in ``weights``.
    weights: np.ndarray
    scales: np.ndarray  # By column. Infinity excludes it.
    l2: np.ndarray  # By column, and the same throughout a group.

    @classmethod
    def of(cls, penalty: Penalty, groups: np.ndarray) -> "GroupPenalty":
        """``penalty`` with its L1 term taken by these groups. The intercept is a group alone."""
        groups = np.append(groups, groups.max() + 1)
        weights, scales = np.sqrt(np.bincount(groups)), np.where(penalty.l1 > 0, penalty.l1, 1)
        weights[groups[penalty.l1 == 0]] = 0
        return cls(groups, weights, scales, penalty.l2 / scales / scales)

    def times(self, strength: float) -> "GroupPenalty":
        """The penalty at this strength."""
        return self._replace(weights=strength * self.weights, l2=strength * self.l2)

    def select(self, columns: np.ndarray) -> "GroupPenalty":
        """The penalty on some columns."""
        kept, groups = np.unique(self.groups[columns], return_inverse=True)
        return GroupPenalty(groups, self.weights[kept], self.scales[columns], self.l2[columns])

    def dots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The inner product within each group."""
        return np.bincount(self.groups, np.einsum("kj,kj->j", first, second), len(self.weights))

    def norms(self, u: np.ndarray) -> np.ndarray:
        """The length of each group."""
        return np.sqrt(self.dots(u, u))

    def lengths(self, gradient: np.ndarray) -> np.ndarray:
        """The length of each group's gradient, from one that is not yet over ``scales``."""
        by_column = np.sqrt(np.einsum("kj,kj->j", gradient, gradient)) / self.scales
        return np.sqrt(np.bincount(self.groups, by_column**2, len(self.weights)))

    def value(self, u: np.ndarray) -> float:
        """The penalty that ``u`` pays."""
        return float(self.weights @ self.norms(u) + np.vdot(self.l2 * u, u) / 2)

    def violations(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The length of each group's minimum-norm subgradient."""
        norms = self.norms(u)
        bend = np.where(norms > 0, self.weights / norms, 0)[self.groups]
        return np.maximum(
            self.norms(gradient + (self.l2 + bend) * u) - self.weights * (norms == 0), 0
        )

    def shrink(self, u: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The ``v`` that minimises ``gradient * d + curvature * d**2 / 2 + penalty(v)``.

        Here ``d = v - u``, and ``curvature`` is by column. A group's length solves a scalar
        equation, on which Newton's method converges from below (More and Sorensen, 1983).
        """
        target, curvature, groups = curvature * u - gradient, curvature + self.l2, self.groups
        squares = np.einsum("kj,kj->j", target, target)
        lengths = np.sqrt(np.bincount(groups, squares)) - self.weights
        lengths = np.maximum(lengths, 0) / np.bincount(groups, curvature)
        for _ in range(MAX_ITERATIONS):
            divisors = curvature * lengths[groups] + self.weights[groups]
            terms = squares / divisors**2
            total, slope = (np.bincount(groups, t) for t in (terms, terms * curvature / divisors))
            steps = np.where(lengths > 0, total * (np.sqrt(total) - 1) / slope, 0)
            if not (steps > 1e-13 * lengths).any():
                break
            lengths += np.fmax(steps, 0)
        return target * np.where(lengths[groups] > 0, lengths[groups] / divisors, 0)

    def dual_scale(self, u: np.ndarray, gradient: np.ndarray, loss: float) -> tuple[float, float]:
        """A factor that makes the dual point with this gradient feasible, and the penalty's part
        of the duality gap there. Unpenalised columns are left out of both."""
        penalised = self.weights > 0
        weights, lengths = self.weights[penalised], self.norms(gradient)[penalised]
        value, slope = self.value(u), self.dots(u, gradient)[penalised].sum()
        scale = 1 / (lengths / weights).max(initial=1)
        gap = value + scale * slope
        if scale < 1 and self.l2.any():  # An L2 term makes every gradient feasible, at a price.
            l2 = np.zeros(len(self.weights))
            np.maximum.at(l2, self.groups, self.l2)
            over = lengths > weights
            price = ((lengths - weights)[over] ** 2 / l2[penalised][over]).sum() / 2
            if value + slope + price < gap + (1 - scale) ** 2 * loss:
                scale, gap = 1.0, value + slope + price
        return scale, max(gap, 0)
