"""``solver="bcd"``: sweeps of BCD-IC, in the order of a schedule, until a check passes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._reporting.history import History
from ..._reporting.progress import Progress
from ...multilevel import FreeSet
from .._linalg.precision import Precision
from .._problem.component import Check, Component, Solution
from .._problem.options import Options
from .blocks import Block, make_blocks
from .check import Measurement
from .iterate import PrimalIterate
from .policy import LOGDET_ERROR, CheckTiming, Policy
from .relaxation import BlockDescent
from .schedules import SCHEDULES
from .solves.halo import Breakdown

# The most by which a missing edge's gradient may exceed its penalty, in multiples of tol. The other
# criteria are averages over the variables, and could hide a few such edges among very many.
_MISSING_EDGE = 10
_TYPICAL_ACCURACY = 1e-5  # Of the solves, at the default tol.


def solve_bcd(component: Component, options: Options, bar: Progress) -> Solution | None:
    """The solution, or None if rounding has spoilt definiteness however careful the solves."""
    policy = Policy(component, options)
    order, blocks = make_blocks(component, policy.block_size(), options.seed)
    component = component.reordered(order, policy.spare_bytes)
    # A start may not be definite, and inexact solves can hide a step that spoils definiteness.
    attempts = [(component.start, False)] if component.start else []
    for start, careful in [*attempts, (None, False), (None, True)]:
        with suppress(Breakdown):
            policy = Policy(replace(component, start=start), options, careful)
            solution = _Run(BlockDescent(policy.component, blocks, policy), bar).solve()
            return replace(solution, precision=solution.precision.renamed(order), solver="bcd")
    return None


def has_local_inverse(start: Precision) -> bool:
    """Whether solves with ``start`` keep to halos. If not, they cost more than dense sweeps do."""
    iterate, column = PrimalIterate(start, n_workers=1), Block(0, 1)
    with suppress(Breakdown):
        iterate.solve_block(column, column.variables, _TYPICAL_ACCURACY, extend=False)
        return not iterate.is_global
    return False


class _Run:
    """Stands between a schedule and the descent, to record each sweep and to make the checks."""

    def __init__(self, descent: BlockDescent, bar: Progress) -> None:
        self.descent, self.policy, self.options = descent, descent.policy, descent.policy.options
        self.bar, self.history = bar, History()
        self.timing = CheckTiming(self.policy)
        self.checks: list[Check] = []
        self.converged, self.time_left = False, ""
        self.proof_accuracy = 1.0
        """The loosest accuracy of a check that has not yet been found to spoil the bound."""

    def solve(self) -> Solution:
        descent, options, n_iter, last = self.descent, self.options, 0, False
        if descent.component.start is not None:
            self._check(new_row=True, with_logdet=True)
        schedule = SCHEDULES[options.acceleration](self, descent.component, options)
        while not (self.converged or last):
            n_iter += 1
            self.history.cycle = n_iter
            with options.callbacks.cycle():
                on_target = next(schedule)
            last = n_iter == options.max_iter or options.callbacks.stopped
            if not self.converged and (last or (on_target and self.timing.may_pass())):
                self._check(new_row=False, with_logdet=last)
            line = f"cycle {n_iter}: {descent.iterate.n_nonzero} non-zeros"
            line += f", residual {descent.optimality:.2e}"
            self.bar.advance(1, line if self.converged or last else line + self.time_left)
        precision, history = descent.iterate.precision(), self.history.columns()
        return Solution(precision, self.checks, self.converged, max(n_iter, 1), history)

    def free_set(self) -> FreeSet:
        return self.descent.free_set()

    def relax(self, variables: np.ndarray | None, level: int, **changes: Any) -> bool:
        """Sweep once, unless a check shows that coarser sweeps have left nothing to do."""
        if self.timing.is_due_before(level):
            self._check(new_row=True)
        if self.converged:
            return True
        swept = self.descent.relax(variables, self.timing.goal, **changes)
        self.timing.note_sweep(level, swept.optimality)
        self.history.record(level, swept.n_free, self.descent.iterate.n_nonzero, swept.objective)
        self.time_left = self.bar.time_left(swept.optimality, self.timing.goal)
        return True

    def _measure(self) -> Measurement:
        """Measure the iterate. If only its bound fails, try tighter solves."""
        iterate, policy = self.descent.iterate, self.policy
        while True:
            accuracy = policy.check_accuracy(iterate.diagonal, self.timing.goal, iterate.is_global)
            accuracy = min(accuracy, self.proof_accuracy)
            measured = self.descent.measure(accuracy)
            if self._passes(measured) or measured.check.optimality > policy.tolerance.optimality:
                return measured
            tighter = policy.tighter_accuracy(accuracy, measured.solve_errors)
            if tighter is None:
                return measured
            self.proof_accuracy = tighter

    def _passes(self, measured: Measurement) -> bool:
        tolerance = self.policy.tolerance
        shortfall = tolerance.certify(measured.check, self.descent.component.size)
        return bool(shortfall <= 1 and measured.missing <= _MISSING_EDGE * tolerance.optimality)

    def _check(self, new_row: bool, with_logdet: bool = False) -> None:
        """Decide whether to stop. The log-determinant of a result is computed afresh."""
        iterate, measured = self.descent.iterate, self._measure()
        check, self.converged = measured.check, self._passes(measured)
        if with_logdet or self.converged:
            iterate.refresh_logdet(LOGDET_ERROR * self.options.tol)
            # The running log-determinant drifts in the first, long steps, whose solves are inexact.
            # Later steps carry that error, so it is taken out of their recorded objectives.
            first = int(self.descent.component.start is not None)  # A start's own row is exact.
            self.history.shift_objectives(check.logdet - iterate.logdet, first)
            check = check._replace(logdet=iterate.logdet)
        self.checks.append(check)
        self.timing.note_check(check)
        if new_row:
            self.history.record(0, iterate.size + 2 * len(measured.free.rows), iterate.n_nonzero)
        self.history.amend(check.objective, check.optimality)
