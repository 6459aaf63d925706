"""The relaxation on a set of groups: a shrinkage step, and then a Newton step.

The first lets groups enter, and ensures progress where the second falls short. The objective is
smooth in the groups that are not zero, so conjugate gradients find the second from products.
"""

from functools import cached_property

import numpy as np

from ..._runtime.threads import check_interrupt
from .._design.variable_set import VariableSet
from .._problem.accuracy import DAMPING, MAX_ITERATIONS, ROUNDING
from .._problem.iterate import Iterate
from .._problem.point import SUFFICIENT_DECREASE, Point
from .penalty import GroupPenalty

_FORCING = 0.1  # Conjugate gradients end once the residual has fallen to this share.


class Level:
    """The problem on the increasing ``features``: whole groups, the support among them."""

    def __init__(self, iterate: Iterate, penalty: GroupPenalty, features: np.ndarray) -> None:
        self.iterate, self.features, self.penalty = iterate, features, penalty.select(features)
        n_outputs, width = iterate.coef.shape
        labels = width * np.arange(n_outputs, dtype=np.int64)[:, None] + features
        self.variables = iterate.problem.variable_set(labels.ravel())
        self.u = iterate.coef.take(features, axis=1) * self.penalty.scales
        self.objective = iterate.point.value + self.penalty.value(self.u)
        self._stiffness, self._damping, self._step_length = 1.0, DAMPING[8], 1.0
        self._measured_at = np.inf  # The objective where the curvature was last measured.
        self._rounding = 0.0  # Of the loss, where the terms of the scores cancel.

    @cached_property
    def gradient(self) -> np.ndarray:
        """That of the loss, at ``u``."""
        return _correlate(self.variables, self.penalty, self.iterate.point.residual)

    def offer(self, u: np.ndarray, gain: float = 0.0, point: Point | None = None) -> bool:
        """Move to ``u``, where the loss is ``point``, if the objective falls by ``gain``."""
        u = _centred(u)
        if point is None:
            point = self.iterate.problem.point_at(_scores(self.variables, self.penalty, u))
        objective = point.value + self.penalty.value(u)
        if not objective <= self.objective * (1 + 10 * ROUNDING) + self._rounding - gain:
            return False
        self.iterate.move(self.variables.labels, (u / self.penalty.scales).ravel(), point)
        self.u, self.objective = u, objective
        self.__dict__.pop("gradient", None)
        return True

    def relax(self) -> None:
        """Lower the objective."""
        if self._step_length < 1 or not self.objective > 0.99 * self._measured_at:
            self._measure_curvature()
        penalty = self.penalty
        entering = (penalty.norms(self.u) == 0) & (penalty.norms(self.gradient) > penalty.weights)
        if self._step_length < 1 or entering.any():
            self._shrink()
        is_smooth = (penalty.norms(self.u) > 0) | (penalty.weights == 0)
        if is_smooth.any():
            self._take_newton_step(is_smooth[self.penalty.groups])

    def _measure_curvature(self) -> None:
        """The Hessian's diagonal, as a mean over the outputs. With a free intercept it is that of
        the columns less their ``_means``, and the intercept follows their steps."""
        problem, scales = self.iterate.problem, self.penalty.scales
        curvature = self.iterate.point.curvature.mean(axis=0, keepdims=True)
        columns = VariableSet(problem.design, 1, self.features)
        self._measured_at = self.objective
        squares, sizes, _ = columns.weigh(curvature)
        self._rounding = ROUNDING * float(np.abs(self.u).sum(axis=0) @ (sizes / scales))
        total, means = curvature.sum(), np.zeros(len(scales))
        if problem.free_intercept and total > 0:
            means[:-1] = columns.correlate(curvature)[:-1] / total
        diagonal = np.maximum(squares - total * means**2, 10 * ROUNDING * squares)
        self._means, self._diagonal = means / scales, np.maximum(diagonal / scales / scales, 1e-150)

    def _shrink(self) -> None:
        """Minimise a model whose curvature is a multiple of the diagonal, raised until it gains."""
        gradient = self.gradient - self.gradient[:, -1:] * self._means
        self._stiffness = max(self._stiffness / 4, 1)
        for _ in range(MAX_ITERATIONS):
            curvature = self._stiffness * self._diagonal
            u = self.penalty.shrink(self.u, gradient, curvature)
            step = u - self.u
            u[:, -1] -= step @ self._means
            if self.offer(u, SUFFICIENT_DECREASE * np.vdot(curvature * step, step)):
                return
            self._stiffness *= 4
        self._stiffness = 1.0

    def _take_newton_step(self, face: np.ndarray) -> None:
        penalty = self.penalty.select(face)
        variables = self.variables.subset(np.tile(face, len(self.u)))
        u, step = self.u.compress(face, axis=1), np.zeros(self.u.shape)
        bend = np.where(penalty.weights > 0, penalty.weights / penalty.norms(u), 0)
        slopes = self.gradient.compress(face, axis=1) + (penalty.l2 + bend[penalty.groups]) * u
        step[:, face] = self._newton_direction(variables, penalty, u, slopes, face)
        problem, descent = self.iterate.problem, max(-np.vdot(slopes, step[:, face]), 0)
        for length in 0.5 ** np.arange(20):
            trial = self.u + length * step
            point = problem.point_at(_scores(variables, penalty, trial[:, face]))
            if self.offer(trial, SUFFICIENT_DECREASE * length * descent, point):
                break
        # The damping, a share of the diagonal, is Levenberg and Marquardt's.
        damping = self._damping / 10 if length == 1 else max(self._damping / length, 1e-4)
        self._damping, self._step_length = min(max(damping, DAMPING[8]), 1e6), length

    def _newton_direction(
        self,
        variables: VariableSet,
        penalty: GroupPenalty,
        u: np.ndarray,
        slopes: np.ndarray,
        face: np.ndarray,
    ) -> np.ndarray:
        """A group that the step would take through zero is held there, and the rest adapt."""
        loss, point, groups = self.iterate.problem.loss, self.iterate.point, penalty.groups
        diagonal, means, norms = self._diagonal[face], self._means[face], penalty.norms(u)
        # A norm's Hessian is ``bend * (I - unit unit')``.
        inverse_norms = np.where(penalty.weights > 0, 1 / norms, 0)
        unit, bend = u * inverse_norms[groups], penalty.weights * inverse_norms
        ridge = penalty.l2 + self._damping * diagonal
        whole, spread = diagonal + ridge + bend[groups], ridge + bend[groups]
        scaled = unit / whole
        coupling = np.where(bend > 0, bend / penalty.dots(scaled * (diagonal + ridge), unit), 0)

        def multiply(step: np.ndarray) -> np.ndarray:
            change = loss.hessian_product(point, _scores(variables, penalty, step))
            radial = (bend * penalty.dots(unit, step))[groups] * unit
            return _correlate(variables, penalty, change) + spread * step - radial

        def precondition(residual: np.ndarray) -> np.ndarray:
            residual = _centred(residual - residual[:, -1:] * means) * moves
            step = residual / whole + (coupling * penalty.dots(scaled, residual))[groups] * scaled
            step[:, -1] -= step @ means
            return step

        step, residual, moves = np.zeros(u.shape), -slopes, np.ones(len(groups), dtype=bool)
        goal = _FORCING**2 * np.vdot(residual, precondition(residual))
        while True:
            direction = precondition(residual)
            size = np.vdot(residual, direction)
            for _ in range(min(5 * u.size, 10 * MAX_ITERATIONS)):
                if not size > goal:
                    break
                check_interrupt()
                product = multiply(direction)
                length = size / np.vdot(direction, product)
                if not 0 < length < np.inf:
                    break
                step += length * direction
                residual = residual - length * product
                preconditioned = precondition(residual)
                size, last_size = np.vdot(residual, preconditioned), size
                direction = preconditioned + size / last_size * direction
            crossing = (penalty.dots(unit, u + step) < 0)[groups]
            if not crossing.any():
                return step
            moves &= ~crossing
            step[:, crossing] = -u[:, crossing]
            residual = -slopes - multiply(step)


def _centred(u: np.ndarray) -> np.ndarray:
    """The loss cannot see a shift that all classes share, and the penalty is least without one."""
    return u if len(u) == 1 else u - u.sum(axis=0) / len(u)


def _scores(variables: VariableSet, penalty: GroupPenalty, u: np.ndarray) -> np.ndarray:
    return variables.scores((u / penalty.scales).ravel())


def _correlate(variables: VariableSet, penalty: GroupPenalty, vectors: np.ndarray) -> np.ndarray:
    return variables.correlate(vectors).reshape(len(vectors), -1) / penalty.scales
