"""The multilevel cycle over groups, and the check that ends it."""

from collections.abc import Callable

import numpy as np

from ...multilevel import FreeSet, multilevel_cycle
from .._design.variable_set import VariableSet
from .._problem.accuracy import MARGIN, ROUNDING
from .._problem.iterate import Problem
from .._problem.optimality import certify
from .._problem.penalty import NEAR
from .._solve.driver import Solver, solve_unpenalised
from .._solve.options import Options
from .._solve.record import Record
from .penalty import GroupPenalty
from .relaxation import Level

_SPARE_GROUPS = 30  # On the coarsest level, beyond the free set or twice the support.
_RELAXATIONS = 10  # The most on the coarsest level, in one cycle.


class GroupSolver(Solver):
    """As :class:`Solver`, with the L1 term taken by groups."""

    def __init__(self, problem: Problem, penalty: GroupPenalty, options: Options) -> None:
        super().__init__(problem, options)
        self.penalty, self.null_lengths = penalty, penalty.lengths(problem.null_gradient)
        self.lengths = self.null_lengths  # Of each group's gradient, at the last check.
        has_free = problem.penalty.unpenalised()[:-1].any()  # Only those can leave no optimum.
        self.is_unbounded = has_free and solve_unpenalised(problem, options).status == "unbounded"

    def _begin(self, guess: tuple[np.ndarray, ...] | None) -> tuple[Record, Callable[[], None]]:
        if not self.iterate.strength:
            return super()._begin(guess)
        cycles = _GroupCycles(self, guess)
        return cycles, cycles.advance


class _GroupCycles(Record):
    """One solve. It is the cycle's ``Relaxation``, and keeps the solver's ``lengths`` current."""

    def __init__(self, solver: GroupSolver, guess: tuple[np.ndarray, ...] | None) -> None:
        super().__init__()
        self.problem, self.iterate, self.options = solver.problem, solver.iterate, solver.options
        self._solver, self._penalty = solver, solver.penalty.times(solver.iterate.strength)
        totals, self._lower_bound = self.problem.loss.totals, 0.0
        self._reference = np.maximum(solver.null_lengths - self._penalty.weights, 0).sum()
        self._reference *= totals.min() / totals.sum()
        self._start(guess)

    def advance(self) -> None:
        """Run one cycle, which ends with a check."""
        self.count_an_iteration()
        support, free = self._support(), self._solver.lengths > self._penalty.weights
        size = int(min((support | free).sum(), 2 * support.sum())) + _SPARE_GROUPS
        multilevel_cycle(self, n_coarsest=_RELAXATIONS, min_size=size, max_size=2 * size)

    def conclude(self) -> float:
        """See ``Record``."""
        if self._solver.is_unbounded:
            self.status = "unbounded"
        return max(self._level.objective - self._lower_bound, 0) + self.iterate.rounding()

    def _start(self, guess: tuple[np.ndarray, ...] | None) -> None:
        iterate, chosen, self._must_move = self.iterate, self._support(), False
        outputs, columns = np.divmod(guess[0] if guess else iterate.support, iterate.coef.shape[1])
        chosen[self._penalty.groups[columns]] = True
        self._visit(np.flatnonzero(chosen))
        if not self._reference or self.problem.null_point.value <= self._level.objective:
            iterate.reset()
            self._solver.lengths = self._solver.null_lengths
            self._visit(self._groups)
        if guess and self._reference:
            level, was_null = self._level, not iterate.n_nonzero()
            coef = np.zeros(level.u.shape)
            coef[outputs, level.features.searchsorted(columns)] = guess[1]
            if level.offer(coef * level.penalty.scales) and was_null:
                self._solver.lengths = self._penalty.lengths(iterate.gradient())
        if not (self._reference and self.options.max_iter):
            self._check()

    def _support(self) -> np.ndarray:
        """Whether each group is unpenalised or not zero."""
        chosen = self._penalty.weights == 0
        chosen[self._penalty.groups[self.iterate.support % self.iterate.coef.shape[1]]] = True
        return chosen

    def _visit(self, groups: np.ndarray) -> None:
        """Make these groups the present level."""
        penalty, chosen = self._penalty, np.zeros(len(self._penalty.weights), dtype=bool)
        chosen[groups] = True
        features = np.flatnonzero(chosen[penalty.groups] & (penalty.scales < np.inf))
        self._groups, self._level = groups, Level(self.iterate, penalty, features)

    def free_set(self) -> FreeSet:
        """The support, and the groups that the last gradient puts near to their penalty."""
        ratios = np.where(self._support(), np.inf, self._solver.lengths / self._penalty.weights)
        groups = np.flatnonzero(ratios >= NEAR)
        return FreeSet(groups, ratios[groups] == np.inf, ratios[groups])

    def relax(self, variables: np.ndarray | None, level: int) -> bool:
        """Relax some groups, or check them all. Returns whether they are solved."""
        if variables is None:
            self._check()
            return self.status != "running"
        if variables is not self._groups:
            self._visit(variables)
        problem, loss = self._level, self.iterate.point.value
        scale, gap = problem.penalty.dual_scale(problem.u, problem.gradient, loss)
        optimality = problem.penalty.violations(problem.u, problem.gradient).sum() / self._reference
        gap += (1 - scale) ** 2 * loss  # About what the scaling costs in the loss's part.
        solved = certify(optimality, gap, problem.objective, MARGIN * self.options.tol)
        if self._must_move or not solved:  # Without a move, the next check would fail as the last.
            problem.relax()
            self.history.record(level, problem.u.size, self.iterate.n_nonzero(), problem.objective)
        self._must_move = False
        return solved

    def _check(self) -> None:
        """Apply the stopping rule, in one pass over ``X``.

        The dual point is the residual, made orthogonal to the unpenalised columns. If they are too
        many for that, the gap is only an estimate, and the lower bound stays as it is.
        """
        iterate, loss, point = self.iterate, self.problem.loss, self.iterate.point
        projected = self.problem.unpenalised_columns.project(loss, point, point.residual)
        residual = point.residual if projected is None else projected
        gradient = self.problem.design.correlate(residual)
        self._solver.lengths = self._penalty.lengths(gradient)
        free = np.flatnonzero(self._support() | (self._solver.lengths > self._penalty.weights))
        if not np.isin(free, self._groups).all():
            self._visit(free)

        level, penalty, objective = self._level, self._level.penalty, self._level.objective
        gradient = gradient[:, level.features] / penalty.scales
        scale, gap = penalty.dual_scale(level.u, gradient, point.value)
        residual = scale * residual
        gap += max(point.value + loss.conjugate(residual) - np.vdot(residual, point.scores), 0)
        sizes = np.abs(point.scores) + np.abs(iterate.coef[:, -1:])  # A large mean cancels.
        if projected is not None and self.problem.unpenalised_columns.complete and gap < np.inf:
            rounding = 2 * ROUNDING * (objective + np.vdot(abs(residual), sizes))
            self._lower_bound = max(self._lower_bound, objective - gap - rounding)
        elif projected is None and not self._solver.is_unbounded:
            gap = np.inf  # The unpenalised coefficients are still far from their optimum.

        violations = penalty.violations(level.u, level.gradient)
        is_stuck, self._must_move = self._is_stuck(violations.sum(), objective), True
        if is_stuck:  # Overlook what rounding in the gradient can explain.
            errors = (np.abs(point.residual) + point.curvature * sizes).sum(axis=0, keepdims=True)
            errors = VariableSet(self.problem.design, 1, level.features).weigh(errors)[1:2]
            violations = np.maximum(violations - 10 * ROUNDING * penalty.lengths(errors), 0)
        self.optimality = float(violations.sum() / self._reference) if self._reference else 0.0
        self.history.record(0, level.u.size, iterate.n_nonzero(), objective, self.optimality)
        if certify(self.optimality, gap, objective, self.options.tol) or not self._reference:
            self.status = "converged"
        elif is_stuck:
            self.status = "stalled"
